"""The independent checks accept right answers, and reject those that are spoiled by 1e-5."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import fastmfg as mfg
from benchmarks.battery import FAMILIES
from benchmarks.battery.checks import ACCEPTED, Answer, stationary_errors
from benchmarks.battery.choices import ChoiceReference
from benchmarks.battery.trial import read_answer
from benchmarks.problems import line
from benchmarks.reference import graph_reference, no_cost
from tests.common import assert_distribution, assert_same, line_reference

FLAW = 1e-5

# Seeds of the mixed family, on whose answers u is determined in every state.
WITH_EMPTY_STATES = {
    "grid in time": (29, "time"),
    "graph in time": (14, "time"),
    "choices in time": (39, "time"),
    "ergodic": (78, "stationary"),
    "discounted": (53, "stationary"),
    "stationary with exits": (81, "stationary"),
    "stationary choices": (71, "stationary"),
    "planning": (11, "planning"),
}
GAMES = WITH_EMPTY_STATES | {
    "exits in time": (2, "time"),
    "mixed choices in time": (35, "time"),
    "ergodic grid": (41, "stationary"),
    "planning on a grid": (5, "planning"),
}


@functools.cache
def solved(seed, problem, family="mixed"):
    trial = FAMILIES[family](seed, problem)
    return trial, read_answer(trial.solve())


def middle(answer):
    return len(answer.u) // 2


def fullest(answer):
    return answer.theta[middle(answer)].argmax()


def ripple(values):
    return np.cos(2 * np.pi * np.arange(values.shape[-1]) / values.shape[-1] + 1)


def u_where_occupied(answer, inside):
    answer.u[middle(answer), fullest(answer)] += FLAW


def u_where_empty(answer, inside):
    theta = np.where(inside & np.isfinite(answer.u[0]), answer.theta[middle(answer)], np.inf)
    assert theta.min() < 1e-9 * answer.theta.max()
    answer.u[middle(answer), theta.argmin()] += FLAW


def u_smoothly(answer, inside):
    answer.u[: max(len(answer.u) - 1, 1)] += FLAW * inside * ripple(answer.u)


def theta_in_one_state(answer, inside):
    """The mass stays intact, so that only the flow equation can tell."""
    theta, source = answer.theta[middle(answer)], fullest(answer)
    moved = FLAW * theta[source]
    theta[next(i for i in np.flatnonzero(inside) if i != source)] += moved
    theta[source] -= moved


def theta_smoothly(answer, inside):
    theta = answer.theta[min(len(answer.u) - 1, 1) :]
    mass = theta.sum(axis=1, keepdims=True)
    theta += FLAW * theta.max(axis=1, keepdims=True) * inside * (1 + ripple(theta))
    theta *= mass / theta.sum(axis=1, keepdims=True)


def all_mass(answer, inside):
    answer.theta *= 1 + FLAW
    answer.exit_mass *= 1 + FLAW


def all_rates(answer, inside):
    answer.rates = [rates * (1 + FLAW) for rates in answer.rates]


def one_rate(answer, inside):
    """In the first step, from the fullest state to itself: no flow changes."""
    rates, state = answer.rates[0].tolil(), fullest(answer)
    rates[state, state] = FLAW * (1 + rates[[state]].sum())
    answer.rates[0] = sp.csr_array(rates)


SPOILERS = {
    u_where_occupied: "value",
    u_smoothly: "value",
    theta_in_one_state: "crowd",
    theta_smoothly: "crowd",
    all_mass: "mass",
    all_rates: "rates",
    one_rate: "rates",
}


def spoiled(answer, spoil, reference):
    answer = copy.deepcopy(answer)
    spoil(answer, ~np.broadcast_to(reference.outside, answer.u[0].shape))
    return answer


@pytest.mark.parametrize("name", GAMES)
def test_a_right_answer_is_accepted(name):
    trial, answer = solved(*GAMES[name])
    assert trial.errors(answer).accepted


@pytest.mark.parametrize(
    ("name", "spoil", "kind"),
    [
        *((name, spoil, kind) for name in GAMES for spoil, kind in SPOILERS.items()),
        *((name, u_where_empty, "value") for name in WITH_EMPTY_STATES),
    ],
)
def test_a_spoiled_answer_is_rejected_for_the_right_reason(name, spoil, kind):
    trial, answer = solved(*GAMES[name])
    errors = trial.errors(spoiled(answer, spoil, trial.reference))
    assert getattr(errors, kind) > ACCEPTED and not errors.accepted


@pytest.mark.parametrize("seed", [0, 3, 6, 9, 12, 15, 18, 21, 24, 27])
def test_a_spoiled_k_is_rejected_on_a_line(seed):
    trial, answer = solved(seed, "stationary", "plain")
    for flaw in (FLAW, -FLAW):
        # With a discount, a change of k shows as a shift of u.
        if answer.k is None:
            wrong = replace(answer, u=answer.u + flaw / trial.reference.discount)
        else:
            wrong = replace(answer, k=answer.k + flaw)
        assert trial.errors(wrong).value > ACCEPTED


def test_the_ends_of_time_are_checked():
    trial, answer = solved(*GAMES["exits in time"])
    ends = trial.ends
    dearer = replace(ends, terminal=lambda theta: ends.terminal(theta) + FLAW)
    assert replace(trial, ends=dearer).errors(answer).value > ACCEPTED
    trial, answer = solved(*GAMES["planning on a grid"])
    for name in ("initial", "target"):
        theta = getattr(trial.ends, name)
        other = replace(trial.ends, **{name: (1 - FLAW) * theta + FLAW * theta.mean()})
        assert replace(trial, ends=other).errors(answer).crowd > ACCEPTED


def at_rest(u, theta, k=None, rates=None, exit_mass=0.0):
    rates = sp.csr_array((len(u), len(u)) if rates is None else np.array(rates, float))
    return Answer(np.array([u], float), np.array([theta], float), [rates], np.array([exit_mass]), k)


def small_game(mobility, cost, base=0.0):
    mobility = sp.csr_array(np.array(mobility, float))
    return graph_reference(mobility, base * mobility, lambda theta, _: cost(theta))


def test_a_huge_cost_excuses_no_other_state():
    game = small_game(1 - np.eye(3), lambda theta: theta + np.array([0, 0.5, 1e20]))
    assert stationary_errors(game, at_rest([0, 0, 0], [0.75, 0.25, 0], 0.75)).accepted
    uneven = at_rest([0, 0, 0], [0.75 + FLAW, 0.25 - FLAW, 0], 0.75)
    assert stationary_errors(game, uneven).value > ACCEPTED


@pytest.mark.parametrize(("flaw", "accepted"), [(FLAW, True), (-FLAW, False)])
def test_an_empty_state_may_cost_more_than_k_but_not_less(flaw, accepted):
    game = small_game(1 - np.eye(2), lambda _: np.array([1, 1 + flaw]))
    assert stationary_errors(game, at_rest([0, 0], [1, 0], 1.0)).accepted == accepted


def test_a_state_that_players_are_forced_into_is_not_empty():
    forced = [[0, 1e-12], [1, 0]]
    game = small_game(forced, lambda _: np.array([1.0, 2.0]), base=1.0)
    game.mobility[:] = 0
    for u, accepted in ((1.0, True), (1 - FLAW, False)):
        answer = at_rest([0, u], [1 - 1e-12, 1e-12], 1.0, forced)
        assert stationary_errors(game, answer).accepted == accepted


def test_a_tiny_error_in_theta_counts_under_a_logarithm():
    forced, theta = [[0, 1e-12], [1, 0]], np.array([1 - 1e-12, 1e-12])
    game = small_game(forced, lambda crowd: np.log(crowd / theta), base=1.0)
    game.mobility[:] = 0
    assert stationary_errors(game, at_rest([0, 0], theta, 0.0, forced)).accepted
    errors = stationary_errors(game, at_rest([0, FLAW], theta * [1, np.exp(FLAW)], 0.0, forced))
    assert errors.value < ACCEPTED < errors.crowd


@pytest.mark.parametrize(("dead_end", "accepted"), [(np.inf, True), (1e30, False)])
def test_u_is_infinite_where_no_path_leads_to_an_exit(dead_end, accepted):
    game = small_game([[0, 1, 1], [0, 0, 0], [0, 0, 0]], lambda _: np.full(3, 2.0))
    game = game.with_exits(np.array([False, True, False]), np.ones(3), np.array([3.0, 0, 0]))
    answer = at_rest([3, 1, dead_end], [1.5, 0, 0], None, [[0, 2, 0], [0] * 3, [0] * 3], 3.0)
    assert stationary_errors(game, answer).accepted == accepted


@pytest.mark.parametrize(
    ("shares", "accepted"),
    [
        ([0.3, 0.7, 0], True),
        ([0.3, 0.7 - FLAW, 0], False),  # rate is lost
        ([0.3, 0.7 - FLAW, FLAW], False),  # the dearer road is taken
    ],
)
def test_rates_must_mix_actions_that_tie(shares, accepted):
    targets = np.array([[j for j in range(4) if j != i] for i in range(4)]).ravel()
    sources, roads = np.repeat(np.arange(4), 3), np.tile(np.eye(3), (4, 1, 1))
    edges = sources, targets, np.zeros(12), np.ones(12)
    game = ChoiceReference(
        *edges, cost=no_cost, action_rates=roads, action_costs=np.tile([1, 1, 2.0], (4, 1))
    )
    rates = sp.csr_array((np.tile(shares, 4), (sources, targets)))
    error = game.rate_error(np.zeros(4), np.full(4, 0.25), rates, np.ones(4))
    assert (error <= ACCEPTED) == accepted


@pytest.mark.parametrize(
    "spoil", [u_where_occupied, u_where_empty, u_smoothly, theta_in_one_state, theta_smoothly]
)
def test_the_helpers_of_other_tests_reject_a_spoiled_answer(spoil):
    start = np.arange(64) < 8
    found = mfg.solve(line("inviscid", 64, 16, initial=start, horizon=0.05))
    reference = line_reference("inviscid", 64)
    wrong = spoiled(read_answer(found), spoil, reference)
    for answer, accepted in ((found, True), (wrong, False)):
        paths = answer.u, answer.theta, found.t[1]
        assert (reference.residual(*paths) < 2e-8) == accepted
        assert (np.abs(reference.defects(*paths)).max() < 1e-7) == accepted
    with pytest.raises(AssertionError):
        assert_same(wrong, found)


@pytest.mark.parametrize("theta", [[0.5, 0.5 + FLAW], [1 + FLAW, -FLAW]])
def test_a_spoiled_distribution_is_rejected(theta):
    with pytest.raises(AssertionError):
        assert_distribution(np.array([theta]))
