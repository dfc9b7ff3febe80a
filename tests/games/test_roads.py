"""Exits and inflow in custom games, flows along edges, and the weights of NetworkX graphs."""

import pickle

import networkx as nx
import numpy as np
import pytest

import fastmfg as mfg
from tests.common import assert_same, random_graph


def quadratic(i, du, theta, t, params, rates, aggregates):
    h = 1 + np.log(theta[i] + 0.1) / 4 + aggregates[0]
    for e in range(len(du)):
        speed = max(-du[e], 0.0)
        rates[e] = params[0] + speed
        h += params[0] * du[e] - speed**2 / 2
    return h


def twins(streets, base=0.0, **options):
    custom = mfg.CustomGame(
        streets, quadratic, [base], aggregates=lambda theta, t, params: theta.sum(), **options
    )
    graph = mfg.GraphGame(
        streets,
        base,
        coupling=lambda theta: 1 + np.log(theta + 0.1) / 4,
        interaction=lambda theta: np.full(len(theta), theta.sum()),
        **options,
    )
    return custom, graph


@pytest.mark.parametrize("discount", [0, 0.3])
def test_a_custom_game_with_exits_equals_the_graph_game(discount):
    doors = {"exits": [(0, 0), (2, 2)], "exit_cost": {(0, 0): 0.5}, "discount": discount}
    custom, graph = twins(nx.grid_2d_graph(3, 3), 0.1, inflow={(1, 0): 0.3, (1, 1): 0.2}, **doors)
    for solve in (
        mfg.solve_stationary,
        lambda game: mfg.solve(game, initial={(0, 2): 1}, horizon=3, steps=10),
    ):
        found, expected = solve(pickle.loads(pickle.dumps(custom))), solve(graph)
        assert_same(found, expected)
        np.testing.assert_allclose(found.exit_mass, expected.exit_mass, atol=1e-7)
        assert found.exits == expected.exits and abs(found.exploitability) < 1e-7


def test_a_custom_inflow_may_vary_in_time():
    games = twins(nx.path_graph(3), exits=[2], inflow=lambda t: [t, 0, 0])
    assert_same(*(mfg.solve(game, initial=0, horizon=2, steps=8) for game in games))


@pytest.mark.parametrize("base", [0, 0.1])
def test_custom_dead_ends(base):
    streets = nx.DiGraph([("a", "exit"), ("b", "exit"), ("b", "pit"), ("pit", "c"), ("c", "pit")])
    found, expected = map(
        mfg.solve_stationary, twins(streets, base, exits=["exit"], inflow={"a": 1})
    )
    assert np.isinf(found.u).tolist() == [False, False, base > 0, True, True]
    np.testing.assert_allclose(found.u, expected.u, atol=1e-7)


def driver(i, du, theta, t, params, rates):
    turn = np.argmin(du)
    rates[turn] = 1 / (params[i, 0] + params[i, 1] * theta[i])
    return 1 + rates[turn] * du[turn]


def test_drivers_split_between_routes_and_shun_a_dead_end():
    streets = nx.DiGraph([(0, 1), (0, 2), (0, 3), (1, 1.5), (1.5, 1), (2, 4), (3, 4)])
    times = {0: (1, 0), 1: (1, 0), 1.5: (1, 0), 2: (1, 1), 3: (2, 0), 4: (0, 0)}
    game = mfg.CustomGame(streets, driver, [times[x] for x in streets], exits=[4], inflow={0: 1})
    rest = mfg.solve_stationary(game)
    # Road 2 fills until it takes as long as road 3, and then carries θ / 2 = 1 / 2.
    assert rest.u[:4] == pytest.approx([3, np.inf, 2, 2])
    assert rest.flows().toarray()[0, :4] == pytest.approx([0, 0, 0.5, 0.5], abs=1e-7)


def assert_flows_move_the_crowd(found):
    theta = found.theta.reshape(len(found.t), -1)
    for n, change in enumerate(np.diff(theta, axis=0) / found.t[1]):
        flows = found.flows(n)
        assert flows.min() >= 0
        np.testing.assert_allclose(flows.sum(axis=0) - flows.sum(axis=1), change, atol=1e-6)


@pytest.mark.parametrize("scheme", ["implicit", "gomes-saude", "midpoint"])
def test_flows_in_each_scheme(scheme):
    game, _, initial = random_graph(8, 1)
    assert_flows_move_the_crowd(
        mfg.solve(game, initial=initial, horizon=1, steps=20, scheme=scheme)
    )


def test_flows_in_each_kind_of_game():
    free = np.ones((4, 5), bool)
    free[1, 2] = False
    steer = mfg.Control(cost=lambda v: v * v / 2, drift={"x": lambda v: v}, best=lambda u_x: -u_x)
    for game, initial in [
        (mfg.GridGame(mfg.Grid(free.shape, mask=free), 0.1, coupling=np.sqrt), lambda x, y: x),
        (mfg.models.cybersecurity(), 0.25),
        (
            mfg.ActionGame([(0, 0, 1), (0, 1, 0), (1, 0, 0)], 1, lambda theta: theta[[0, 0, 1]]),
            [1, 0],
        ),
        (
            mfg.ControlGame(
                mfg.States(x=np.linspace(0, 1, 5)), controls={"v": steer}, cost=lambda x: x
            ),
            0.2,
        ),
    ]:
        assert_flows_move_the_crowd(mfg.solve(game, initial=initial, horizon=1, steps=4))


def test_flows_of_each_population():
    games = {"a": random_graph(5, 0)[0], "b": random_graph(5, 1)[0]}
    both = mfg.Populations(games, masses={"a": 2, "b": 1}, coupling={"a": lambda b: b})
    found = mfg.solve(both, initial={"a": 0.2, "b": 0.2}, horizon=1, steps=4)
    for part in (found, found["a"], found["b"]):
        assert_flows_move_the_crowd(part)


def test_stationary_flows_carry_the_inflow_to_the_exits():
    game = mfg.GraphGame(nx.path_graph(3, nx.DiGraph), potential=1, exits=[2], inflow=[1, 2, 0])
    flows = mfg.solve_stationary(game).flows().toarray()
    np.testing.assert_allclose(flows, np.diag([1, 3], 1), atol=1e-7)


def mobility(graph, **options):
    """The rates down a unit difference of u, edge by edge."""
    game, size = mfg.GraphGame(graph, **options), len(graph)
    ends = [mfg.solve(game, initial=1 / size, terminal=u, horizon=1, steps=1) for u in np.eye(size)]
    return [found.rates(1).toarray()[i].tolist() for i, found in enumerate(ends)]


def test_weight_as_networkx_reads_it():
    graph = nx.Graph([("a", "b", {"weight": 5, "time": 2}), ("b", "c", {"weight": 7})])
    assert mobility(graph) == [[0, 5, 0], [5, 0, 7], [0, 7, 0]]
    assert mobility(graph, weight="time") == [[0, 2, 0], [2, 0, 1], [0, 1, 0]]
    assert mobility(graph, weight=None) == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    one_way = mobility(graph, weight=lambda u, v, data: data["weight"] + 1 if u < v else None)
    assert one_way == [[0, 6, 0], [0, 0, 8], [0, 0, 0]]
    parallel = nx.MultiDiGraph([(0, 1, {"lanes": 2}), (0, 1, {"lanes": 3})])
    assert mobility(parallel, weight="lanes")[0] == [0, 5]
    assert mobility(parallel, weight=lambda u, v, edges: len(edges))[0] == [0, 2]


def test_travel_times_add_up_along_a_road():
    road = nx.DiGraph([(0, 1, {"time": 3}), (1, 2, {"time": 0.5})])
    game = mfg.GraphGame(
        road, weight=lambda u, v, data: 2 / data["time"] ** 2, potential=1, exits=[2], inflow={0: 1}
    )
    assert mfg.solve_stationary(game).u == pytest.approx([3.5, 0.5, 0])


@pytest.mark.parametrize(
    ("graph", "weight", "message"),
    [
        (nx.Graph([(0, 1, {"time": 1})]), "tiem", r"names 'tiem'.*\['time'\]"),
        (nx.Graph([(0, 1)]), lambda u, v, data: -1, "weight from 0 to 1 must be at least 0"),
        (nx.Graph([(0, 1)]), lambda u, v, data: "far", "weight from 0 to 1 must be a number"),
        (nx.Graph([(0, 1)]), [1], "weight must name an attribute"),
        (np.ones((2, 2)), None, "mobility is not one"),
    ],
)
def test_bad_weights_are_named(graph, weight, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mfg.GraphGame(graph, weight=weight)
