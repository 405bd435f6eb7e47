"""`best_action`, and the solver for several servers."""

import numpy as np
import pytest
from helpers import TRAINING_SEED, acting, make, make_offload, play, rollout
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from aegis_agents import best_action, make_policy
from aegis_gym import Scenario, options


def potential(table, scenario):
    prices = scenario.scheduler
    used = (
        prices.alpha_per_mhz * table.bandwidth_hz / 1e6
        + prices.beta_per_ghz * table.compute_hz / 1e9
    )
    reward = table.weight * table.accuracy * (1 - table.risk)
    reward = reward - scenario.reward.energy_price_per_j * table.energy_j
    return reward - used - prices.gamma * table.risk / (table.budget + prices.epsilon)


@pytest.mark.parametrize(("name", "method"), [("aegis-exact", None), ("aegis", "greedy")])
def test_a_built_in_is_three_lines_for_a_user(name, method):
    scenario, steps = Scenario(n_slots=25), play(name, n_slots=25)[1]
    table = options([step[0] for step in steps], scenario)
    actions = best_action(potential(table, scenario), table, method)
    assert np.array_equal(actions, [step[1] for step in steps])


def test_a_rejection_is_worth_nothing_and_bad_values_are_explained():
    table = options(make().reset(seed=0)[0], Scenario())
    values = np.where(np.arange(37) == 0, 100.0, 1.0)
    assert (best_action(values, table) > -1).any()
    assert (best_action(-values, table) == -1).all()
    for bad, message in [(np.nan, "finite value"), (np.ones(5), "do not broadcast"), ("a", "real")]:
        with pytest.raises(ValueError, match=message):
            best_action(bad, table)
    env = make_offload()
    with pytest.raises(ValueError, match="one server, and there are 3"):
        best_action(1.0, options(env.reset(seed=0)[0], env.unwrapped.scenario), "exact")


def upper_bound_by_milp(values, table, scenario):
    """SciPy's own bound on the optimum, once it is within 0.1%."""
    users, choices = np.nonzero(table.allowed & (values > 0) & (table.place > 0))
    at_server = table.place[choices] == 2 + np.arange(scenario.servers.count)[:, None]
    shares = [
        at_server * table.bandwidth_hz[choices] / scenario.server_bandwidth_hz[:, None],
        at_server * table.compute_hz[choices] / scenario.server_compute_hz[:, None],
    ]
    one_each = sparse.csr_array((np.ones(users.size), (users, np.arange(users.size))))
    found = milp(
        -values[users, choices],
        integrality=np.ones(users.size),
        bounds=Bounds(0, 1),
        constraints=[LinearConstraint(one_each, ub=1), LinearConstraint(np.vstack(shares), ub=1)],
        options={"mip_rel_gap": 1e-3},
    )
    return -found.mip_dual_bound


def test_aegis_priced_is_within_one_per_cent_of_the_optimum():
    env = make_offload()
    scenario, reached, best = env.unwrapped.scenario, 0, 0
    steps, _ = rollout(env, acting(make_policy("aegis-priced", env)), TRAINING_SEED)
    assert not any(info["repairs"] for *_, info in steps)
    for observation, action, _, _ in steps[5::20]:
        table = options(observation, scenario)
        values = potential(table, scenario)
        all_actions = [table.action(np.full(60, k))[:4] for k in range(table.place.size)]
        choices = (action.reshape(60, 1, 4) == all_actions).all(axis=2).argmax(axis=1)
        reached += (values[np.arange(60), choices] * (choices > 0)).sum()
        best += upper_bound_by_milp(values, table, scenario)
    assert 0.99 * best < reached <= best + 1e-6
