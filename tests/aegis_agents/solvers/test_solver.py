"""The exact solver, and the entries that are built on it."""

import itertools

import numpy as np
import pytest
import reference
from helpers import DEFAULT_POLICIES, make, play
from scipy.optimize import Bounds, LinearConstraint, milp

from aegis_agents import evaluate, make_policy
from aegis_agents.solvers.knapsack import grid_of, solve_exactly
from aegis_agents.solvers.levels import levels_of
from aegis_agents.solvers.pricing import solve_by_prices
from aegis_gym import Scenario, decode_observation, options
from aegis_gym.encoding.options import OptionSet

CAPACITIES = [
    {},
    {"bandwidth_levels_hz": (0.7e6, 1.3e6, 2.9e6), "compute_levels_hz": (1.5e9, 2.5e9, 7e9)},
    {"bandwidth_levels_hz": (1e6 / 3, 1e6, 7e6 / 3), "compute_levels_hz": (3e9, 5e9)},
    {"bandwidth_levels_hz": (3e6, 90e6), "compute_levels_hz": (11e9,)},
]


def levels_in(scenario):
    return levels_of(OptionSet(scenario), 0)


def by_milp(server, values):
    users, choices = values.shape
    rows = [np.tile(server.bandwidth_hz, users) / 1e6, np.tile(server.compute_hz, users) / 1e9]
    found = milp(
        -np.where(np.isfinite(values), values, -1).ravel(),
        integrality=np.ones(values.size),
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(np.kron(np.eye(users), np.ones(choices)), ub=1),
            LinearConstraint(rows, ub=[server.totals_hz[0] / 1e6, server.totals_hz[1] / 1e9]),
        ],
        options={"mip_rel_gap": 0},
    )
    return -found.fun


def by_brute_force(server, values):
    joint = np.array(list(itertools.product(range(values.shape[1]), repeat=len(values))))
    fit = server.bandwidth_hz[joint].sum(1) <= server.totals_hz[0] + 1e-3
    fit &= server.compute_hz[joint].sum(1) <= server.totals_hz[1] + 1
    return values[np.arange(len(values)), joint[fit]].sum(1).max()


@pytest.mark.parametrize("levels", CAPACITIES)
@pytest.mark.parametrize(("n_users", "oracle"), [(3, by_brute_force), (12, by_milp)])
def test_the_solver_finds_the_optimum(levels, n_users, oracle):
    rng = np.random.default_rng(0)
    for trial in range(12):
        totals = rng.uniform(0.1, 3, 2) * n_users * (1e6, 3e9)
        totals = totals if trial % 2 else np.ceil(totals / (1e6, 1e9)) * (1e6, 1e9)
        capacity = levels | {"bandwidth_hz": totals[0], "compute_hz": totals[1]}
        server = levels_in(Scenario(capacity=capacity))
        values = rng.normal(1, 1, (n_users, server.bandwidth_hz.size)) + server.bandwidth_hz / 4e6
        values = values if trial % 3 else values.round()
        values[rng.random(values.shape) < 0.2] = -np.inf
        values[:, 0] = 0
        (choices,) = solve_exactly(grid_of(server, n_users), values[None])
        assert server.bandwidth_hz[choices].sum() <= totals[0] + 1e-3
        assert server.compute_hz[choices].sum() <= totals[1] + 1
        assert values[np.arange(n_users), choices].sum() == pytest.approx(oracle(server, values))


def table_of(server, rows):
    """Rows of {(b, f): value} as the solver's table."""
    pairs = list(zip(server.bandwidth_hz, server.compute_hz, strict=True))
    return np.array([[one.get(pair, -np.inf) for pair in pairs] for one in rows])


def test_aegis_exact_maximises_aegiss_potential():
    env, steps = play("aegis-exact", n_slots=5)
    scenario = env.unwrapped.scenario
    server = levels_in(scenario)
    for observation, _, _, info in steps:
        terms = reference.potential_terms(scenario, decode_observation(observation, scenario))
        reached = sum(terms[i][info["bandwidth_hz"][i], info["compute_hz"][i]] for i in terms)
        assert reached == pytest.approx(by_milp(server, table_of(server, terms.values())))


def test_the_ceiling_is_the_best_return_with_the_truth_known():
    scenario = Scenario(n_slots=4, stress={"start_slot": 3})
    env, server, best = make(scenario=scenario), levels_in(scenario), 0
    env.reset(seed=0)
    world, pairs = (
        env.unwrapped.world,
        list(zip(server.bandwidth_hz, server.compute_hz, strict=True))[1:],
    )
    for t in range(4):
        rows = []
        for i in np.flatnonzero(world.active[t]):
            task = world.data_bits[t, i], world.cycles[t, i], world.deadline_s[t, i]
            truth = scenario, i, task, world.gain[t + 1, i], world.load_cycles[t + 1]
            rows.append(
                {p: world.weight[i] for p in pairs if reference.delay(*truth, *p) <= task[2]}
            )
        best += by_milp(server, table_of(server, rows))
    assert evaluate(["ceiling"], scenario=scenario, seeds=1)["return"][0] == pytest.approx(best)


def test_no_policy_on_the_levels_passes_the_ceiling():
    on_levels = [name for name in DEFAULT_POLICIES if name not in ("equal-share", "bound")]
    scenario = {"n_slots": 12, "stress": {"start_slot": 5, "duration_slots": 4}}
    episodes = evaluate(on_levels, scenario=scenario, users=[2, 40], seeds=6)
    returns = episodes.pivot(index=["n_users", "seed"], columns="policy", values="return")
    assert returns.le(returns["ceiling"], axis=0).all(axis=None)


@pytest.mark.parametrize("name", ["aegis-exact", "planner"])
def test_too_large_a_problem_is_refused_at_once(name):
    with pytest.raises(
        ValueError, match=r"1,000 users x 1,251 bandwidth steps.*limit is 50,000,000"
    ):
        make_policy(name, Scenario(n_users=1000, resources="scaled"))
    with pytest.raises(ValueError, match="common step"):
        make_policy(name, Scenario(capacity={"bandwidth_levels_hz": (1e6, np.pi * 1e6)}))


def first_optimum(grid, values):
    """The dynamic programme with nothing pruned; among optima, the last user's first choice."""
    best = [np.zeros((grid.total_bandwidth + 1, grid.total_compute + 1))]
    steps = list(zip(grid.bandwidth, grid.compute, strict=True))

    def offers(table, row):
        found = np.full((len(row), *table.shape), -np.inf)
        for choice, (b, f) in enumerate(steps):
            found[choice, b:, f:] = table[: table.shape[0] - b, : table.shape[1] - f] + row[choice]
        return found

    for row in values:
        best.append(offers(best[-1], row).max(axis=0))
    (b, f), choices = (grid.total_bandwidth, grid.total_compute), []
    for row, table in zip(values[::-1], best[-2::-1], strict=True):
        choices.append(offers(table, row)[:, b, f].argmax())
        b, f = b - steps[choices[-1]][0], f - steps[choices[-1]][1]
    return choices[::-1]


def test_pruning_breaks_ties_as_the_whole_programme_does():
    rng = np.random.default_rng(0)
    grid = grid_of(levels_in(Scenario(capacity={"bandwidth_hz": 25e6, "compute_hz": 50e9})), 12)
    for _ in range(25):
        enough = grid.bandwidth * grid.compute >= rng.integers(1, 40, (12, 1))
        values = rng.choice([1, 1.5, 2], (12, 1)) * enough
        assert solve_exactly(grid, values[None])[0].tolist() == first_optimum(grid, values)


@pytest.mark.parametrize(("n_users", "worst"), [(40, 0.03), (250, 0.005)])
def test_prices_come_near_the_exact_value(n_users, worst):
    scenario = Scenario(n_users=n_users, resources="scaled", n_slots=40, stress={"start_slot": 20})
    table = options([step[0] for step in play("aegis", scenario=scenario)[1]], scenario)
    values, server = np.where(table.allowed, table.expected_reward(), -np.inf), levels_in(scenario)
    found, exact = solve_by_prices(server, values), solve_exactly(grid_of(server, n_users), values)
    assert (server.bandwidth_hz[found].sum(1) <= server.totals_hz[0]).all()
    assert (server.compute_hz[found].sum(1) <= server.totals_hz[1]).all()
    near, best = (
        np.take_along_axis(values, one[..., None], 2).sum((1, 2)) for one in (found, exact)
    )
    assert near.sum() > 0.997 * best.sum()
    assert (near >= (1 - worst) * best).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"n_users": 3000, "resources": "scaled"},
        {"capacity": {"bandwidth_levels_hz": (2e6, np.pi * 2e6)}},
    ],
)
def test_lookahead_goes_on_beyond_the_exact_solver(changes):
    ours, aegis = (play(name, n_slots=3, **changes)[1] for name in ("lookahead", "aegis"))
    assert not any(step[3]["repairs"] for step in ours)
    assert ours[-1][3]["metrics"]["return"] > aegis[-1][3]["metrics"]["return"]
