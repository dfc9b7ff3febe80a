"""A `ControlGame` as an `Economy`."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmfg._games.control.candidates import Candidates
from fastmfg._games.control.coarse import CoarseField
from fastmfg._games.control.hindrance import hindrance
from fastmfg._games.control.joint import JointUpwinder
from fastmfg._games.control.scalar import ScalarUpwinder
from fastmfg._games.control.stacked import StackedField, stacked_values
from fastmfg._games.control.statement import Field, with_fields
from fastmfg._games.economy import (
    AT_ONCE,
    Block,
    Conditions,
    Experiment,
    FinalCost,
    Offer,
    Outcomes,
    Policy,
)
from fastmfg._games.market import Market
from fastmfg._games.named import Values, lacks_names
from fastmfg._states.fewer_nodes import between
from fastmfg._states.lattice import Jump, Lattice, coordinates, read_only
from fastmfg._states.space import Space
from fastmfg._support.functions.reading import Reading
from fastmfg._support.validation import CostError
from fastmfg.kernels import upwind
from fastmfg.kernels.jit import Flags, Floats

# Steps are stacked up to this many states, beyond which their tables would leave the cache.
_STACKED_STATES = 2**13


class Model(NamedTuple):
    """All that a `ControlGame` states, as an `EconomyGame`."""

    lattice: Lattice
    coordinates: dict[str, Floats]
    market: Market
    controls: tuple[Candidates, ...]
    cost: Field
    drift: dict[str, Field]
    viscosity: dict[str, Field]
    jumps: dict[Jump, Field]
    discount: Field
    stop: Field | None
    death: Field | None
    inflow: Field | None
    #: Those of "death" and "inflow" that are 0 everywhere, unless a param is shocked.
    dormant: tuple[str, ...] = ()

    @property
    def functions(self) -> list[Field]:
        """All but `clearing`."""
        chosen = [field for control in self.controls for field in control.choice.functions]
        optional = filter(None, (self.stop, self.death, self.inflow))
        return [*chosen, self.cost, self.discount, *self.moves, *optional]

    @property
    def moves(self) -> list[Field]:
        """Those that nobody chooses."""
        return [*self.drift.values(), *self.viscosity.values(), *self.jumps.values()]

    @property
    def space(self) -> Space:
        return self.lattice.space

    def economy(self, experiment: Experiment | None = None) -> "ControlEconomy":
        market = self.market.in_experiment(experiment) if experiment else self.market
        return ControlEconomy(self._replace(market=market))

    def repeated(self, count: int) -> "Model":
        """So many time steps as one; see `stacked.py`."""
        lattice, timed = self.lattice.repeated(count), self.timed_names()
        fixed = [name for name in (*self.coordinates, *self.market.kept_names) if name not in timed]
        stacked = functools.partial(StackedField, space=lattice.space, fixed=fixed, timed=timed)
        return self._restated(stacked, lattice)

    def is_elementwise(self) -> bool:
        values, timed = self.market.values(0.0, self.market.prices.start), self.timed_names()
        fixed = values.keys() - timed
        return all(
            x.is_elementwise or x.treats_each_entry(values, set(x.names) - fixed)
            for x in self.functions
        )

    def coarsened(self, space: Space) -> "Model":
        slots, given = self.lattice.slots, self.market.kept_names
        steered = [way for way in slots if slots[way] < self.lattice.stencil.steered]
        lattice = Lattice(space, steered, list(slots))
        coarse = functools.partial(CoarseField, between=between(space, self.space), given=given)
        return self._restated(coarse, lattice)._replace(coordinates=coordinates(space))

    def _restated(self, change: Callable[[Field], Field], lattice: Lattice) -> "Model":
        controls = (x.restated(with_fields(x.choice, change), lattice) for x in self.controls)
        return with_fields(self, change)._replace(lattice=lattice, controls=tuple(controls))

    def timed_names(self) -> list[str]:
        market = self.market
        return [name for name in market.kept_names if market.any_varies(market.sources_of([name]))]

    def read(self, value: Any, name: str, t: float) -> Floats:
        """Any prices that it takes are the starting ones."""
        even = np.full(self.space.size, 1 / self.space.size)
        return self._data(value, name, t, ()).at(self.market.prices.start, even)

    def final_cost(self, terminal: Any, t: float) -> FinalCost:
        return self._data(terminal, "terminal", t, ("m",))

    def _data(self, value: Any, name: str, t: float, more: tuple[str, ...]) -> FinalCost:
        space, known = self.space, (*self.coordinates, *self.market.kept_names, *more)
        if not callable(value) or (space.grid and lacks_names(value, known)):
            return FinalCost.fixed(space.field(value, name))
        field = Field(value, name, known, space)

        def at(prices: Floats, theta: Floats) -> Floats:
            density = {"m": space.expand(theta / space.volume)}
            with np.errstate(all="ignore"):
                found = field.flat(self.market.values(t, prices) | self.coordinates | density)
            _require(np.isfinite(found), found, space, f"{name} must be finite")
            if name == "initial":
                field.warn_if_density(found)
            return found

        return FinalCost(at, "m" in field.names)

    def may_hinder(self) -> bool:
        axes = [axis for control in self.controls for axis in control.choice.drift]
        return len(set(axes)) < len(axes)

    def functions_of_time(self) -> list[str]:
        own = [field.label for field in self.functions if "t" in field.names]
        return own + self.market.functions_of_time()

    def promises(self) -> dict[str, Reading]:
        return self.market.promises(self.functions)

    def velocity(self, rates: Floats) -> Floats:
        return self.lattice.velocity(rates)


class ControlEconomy:
    """Evaluates a function again only when something that it depends on may have changed."""

    def __init__(self, model: Model) -> None:
        unused: dict[str, Any] = {
            name: None for name in model.dormant if not model.market.varies(getattr(model, name))
        }
        model = model._replace(**unused, dormant=())
        self._model, self._market, self._lattice = model, model.market, model.lattice
        self.space, self.stencil = model.lattice.space, model.lattice.stencil
        self.prices = model.market.prices
        self.controls = tuple(name for control in model.controls for name in control.choice.names)
        self.reads_crowd = any("m" in field.names for field in model.functions)
        crowded = [field for field in model.functions if "m" in field.names]
        self.crowd_only_costs = crowded in ([], [model.cost])
        self.is_diagonal = all(
            len(x.choice.moves) == 1 and not x.choice.viscosity for x in model.controls
        )
        self._absorbing = model.lattice.absorbing()
        self.is_open = bool(model.stop or model.death or model.inflow or len(self._absorbing))
        self.may_stop = model.stop is not None
        self._varying = {
            field for field in model.functions if "m" in field.names or model.market.varies(field)
        }
        varies = self._varying.__contains__
        self._upwinders = [
            (JointUpwinder if len(x.choice.names) > 1 else ScalarUpwinder)(x, varies)
            for x in model.controls
        ]
        self.steered_slots = [control.legs.slots for control in model.controls]
        self._watched = model.market.reads
        self._kept: dict[str, Any] = {}
        self._prepared: Conditions | None = None
        #: By their number of steps.
        self._stacks: dict[int, ControlEconomy] = {}
        self._last: tuple[list[Floats], Block] | None = None

    def _keep(self, name: str, fields: Sequence[Field | None], compute: Callable[[], Any]) -> Any:
        if name not in self._kept or not self._varying.isdisjoint(fields):
            self._kept[name] = compute()
        return self._kept[name]

    def conditions(self, t: float, prices: Floats, theta: Floats) -> Conditions:
        return self._conditions(t, prices, theta, self._market.values(t, prices))

    def blocks(self, times: Floats, prices: Floats, theta: Floats) -> Iterator[Block]:
        """The last block is kept, with what it has prepared, in case only u changes."""
        times, timed = np.nan_to_num(times), self._model.timed_names()
        length = math.ceil(len(times) / math.ceil(theta.size / _STACKED_STATES))
        for steps in (slice(n, n + length) for n in range(0, len(times), length)):
            given = [x[steps].copy() for x in (times, prices, theta)]
            if not (self._last and all(map(np.array_equal, given, self._last[0]))):
                each = list(map(self._market.values, *given[:2]))
                economy, values, count = self, each[0], len(each)
                if count > 1:
                    if count not in self._stacks:
                        self._stacks[count] = ControlEconomy(self._model.repeated(count))
                    economy = self._stacks[count]
                    values = stacked_values(each, timed, economy.space)
                first = given[0][0], given[1][0], given[2].ravel()
                self._last = given, Block(steps, economy, economy._conditions(*first, values))
            yield self._last[1]._replace(steps=steps)

    def running_cost(self, conditions: Conditions) -> Floats:
        return self._checked(self._model.cost, conditions.values)

    def _conditions(
        self, t: float, prices: Floats, theta: Floats, values: dict[str, Any]
    ) -> Conditions:
        model = self._model
        values.update(model.coordinates)
        if self.reads_crowd:
            values["m"] = self._density(theta)
        fields = [model.discount, model.death, model.stop, model.inflow]
        leak, least, death, stop, inflow = self._keep(
            "leaving", fields, lambda: self._leaving(values)
        )
        return Conditions(t, prices, leak, least, death, stop, inflow, values)

    def _leaving(self, values: Values) -> tuple[Any, ...]:
        model, space = self._model, self.space
        death = self._checked(model.death, values, least=0)
        death[self._absorbing] = AT_ONCE
        leak = self._checked(model.discount, values, least=0) + death
        stop = inflow = None
        if model.stop:
            stop = model.stop.flat(values)
            _require(stop > -np.inf, stop, space, "stop must be a number, or inf to forbid it")
        if model.inflow:
            inflow = self._checked(model.inflow, values, least=0)
            inflow *= space.volume if space.grid else 1.0
        return leak, float(leak.min()), death, stop, inflow

    def _checked(
        self,
        field: Field | None,
        values: Values,
        least: float = -np.inf,
        where: Flags | None = None,
    ) -> Floats:
        if field is None:
            return np.zeros(self.space.size)
        found = field.flat(values) if where is None else np.where(where, field.flat(values), 0.0)
        wanted = "finite and non-negative" if least == 0 else "finite"
        good = np.isfinite(found) & (found >= least)
        _require(good, found, self.space, f"{field.label} must be {wanted}")
        return found

    def _unchosen_rates(self, values: Values) -> Floats:
        model, lattice = self._model, self._lattice
        rates = np.zeros(self.stencil.targets.shape)
        rates[len(rates) - len(lattice.chain_rates) :] = lattice.chain_rates
        for jump, field in model.jumps.items():
            slot = lattice.slots[jump]
            rates[slot] = self._checked(field, values, least=0, where=lattice.exists[slot])
        for axis in model.drift.keys() | model.viscosity.keys():
            drift = self._checked(model.drift.get(axis), values)
            viscosity = self._checked(model.viscosity.get(axis), values, least=0)
            rates[lattice.slots[axis] :][:2] = lattice.unchosen_rates(axis, drift, viscosity)
        return rates

    def respond(self, conditions: Conditions, du: Floats) -> Policy:
        model, values, size = self._model, conditions.values, self.space.size
        if conditions is not self._prepared:
            self._prepared = None
            self._keep("cost", [model.cost], lambda: self.running_cost(conditions))
            self._keep("rates", model.moves, lambda: self._unchosen_rates(values))
            for upwinder in self._upwinders:
                upwinder.prepare(values)
            self._prepared = conditions
        policy = Policy(np.empty(size), np.empty(du.shape), np.empty((len(self.controls), size)))
        upwind.unchosen(self._kept["cost"], self._kept["rates"], du, policy.h, policy.rates)
        first = 0
        for upwinder in self._upwinders:
            own = policy.controls[first : (first := first + upwinder.count)]
            upwinder.choose(du, policy.h, policy.rates, own)
        return policy

    def menu(self, conditions: Conditions, du: Floats) -> tuple[Floats, Floats, list[Offer]]:
        self.respond(conditions, du)
        return self._kept["cost"], self._kept["rates"], [each.offer() for each in self._upwinders]

    def audit(
        self, du: Floats, *, widely: bool, sampled: bool = False, staying: Flags | bool = True
    ) -> None:
        for upwinder in self._upwinders:
            upwinder.audit(widely=widely, sampled=sampled, staying=staying)

    def hindrance(self, theta: Floats) -> str:
        return hindrance(self._upwinders, self.space, theta) if theta.any() else ""

    def residuals(self, conditions: Conditions, outcomes: Outcomes) -> Floats:
        values, expand = dict(conditions.values), self.space.expand
        seen = zip(("theta", "u", *self.controls), (*outcomes[:2], *outcomes.controls), strict=True)
        values.update({name: read_only(expand(x)) for name, x in seen if name in self._watched})
        if "m" in self._watched:
            values["m"] = self._density(outcomes.theta)
        return self._market.residuals(values, conditions.prices)

    def watched(self) -> tuple[bool, bool, tuple[bool, ...]]:
        names = self._watched
        return bool(names & {"theta", "m"}), "u" in names, tuple(c in names for c in self.controls)

    def _density(self, theta: Floats) -> Floats:
        return read_only(self.space.expand(theta / self.space.volume))


def _require(good: Flags, found: Floats, space: Space, rule: str) -> None:
    if not good.all():
        i = int(np.argmin(good))
        raise CostError(f"{rule}, but is {found[i]:g} in {space.describe(i)}")
