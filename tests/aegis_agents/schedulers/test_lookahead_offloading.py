"""What `lookahead` adds for devices, several servers and a backlog."""

import numpy as np
import pytest
from helpers import TRAINING_SEED, acting, make_offload, metrics_of, rollout, small_offload

from aegis_agents import make_policy
from aegis_agents.schedulers.lookahead.backlog import compute_limits, free_compute
from aegis_agents.schedulers.lookahead.forecast import Forecast
from aegis_agents.schedulers.lookahead.probabilities import NextQueue
from aegis_agents.solvers.solver import Solver
from aegis_gym import options
from aegis_gym.encoding.options import OptionSet

PERIODS = {"start_slot": 15, "duration_slots": 12}
SCENARIO = small_offload(n_users=24, n_slots=40, stress=PERIODS, outage=PERIODS | {"server": 1})


def test_its_probabilities_are_calibrated_and_it_senses_stress_through_an_outage():
    scenario = SCENARIO.replace(
        enforce_budget=False, capacity={"bandwidth_hz": 1e9, "compute_hz": 6e10}
    )
    scenario = scenario.replace(capacity={"compute_levels_hz": [1e9, 2e9]})
    forecast, env = Forecast(OptionSet(scenario)), make_offload(scenario=scenario)
    rng, rows = np.random.default_rng(0), []
    for seed in range(TRAINING_SEED, TRAINING_SEED + 4):
        (seen, _), memory = env.reset(seed=seed), np.zeros((1, forecast.memory_size))
        for slot in range(scenario.n_slots):
            coming, table = forecast.update(seen[None], memory), options(seen, scenario)
            assert coming.is_stressed[0, 0] == (15 <= slot < 27)
            if 15 <= slot < 27:
                assert not coming.probabilities[..., table.place == 3].any()
            choices = rng.integers(1, len(table.place), scenario.n_users)
            seen, _, _, _, info = env.step(table.action(choices))
            promised = coming.probabilities[0, range(scenario.n_users), choices]
            on_device = info["place"] == 1
            assert np.array_equal(promised[on_device], info["on_time"][on_device])
            rows.append(np.column_stack([promised, info["on_time"]])[info["place"] > 1])
    promised, on_time = np.concatenate(rows).T
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1.01)):
        within = (low <= promised) & (promised < high)
        assert on_time[within].mean() == pytest.approx(promised[within].mean(), abs=0.12)


def test_the_limit_on_compute_is_the_newsvendors():
    load = NextQueue(*np.array([0.0, 0.3, 0.9, 0.02, 0.0, 1.0])[:, None, None])
    free = free_compute(SCENARIO, load, np.array([[0.1]]))
    assert free == pytest.approx(0.6)
    at_stake = np.array([5.5])  # A whole share of backlog then costs 5.5 / 0.55 s = 10.
    for price, spreads in ((5.0, 0.0), (1.587, -1.0), (8.413, 1.0)):
        limit = compute_limits(SCENARIO, load, free, np.array([[price]]), at_stake)
        assert limit == pytest.approx(0.6 + 0.02 * spreads, abs=1e-3)


@pytest.mark.parametrize("servers", [1, 3])
def test_the_solver_keeps_to_limits_on_compute_and_uses_them(servers):
    scenario = SCENARIO.replace(
        servers={"count": servers}, outage=None, capacity={"bandwidth_hz": 1e8}
    )
    every, limits = OptionSet(scenario), np.array([[0.5, 0.0, 0.25][:servers]])
    values = np.random.default_rng(0).uniform(1, 2, (1, 24, every.count)) * (every.arrays.place > 1)
    choices = Solver(every)(values, limits)[0]
    granted_hz = np.bincount(
        every.arrays.server[choices], every.arrays.compute_hz[choices], servers
    )
    assert granted_hz.tolist() == [12e9, 0, 6e9][:servers]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"servers": {"count": 1}, "outage": None},
        {"estimate": {"method": "ewma"}},
        {
            "device": None,
            "capacity": {"bandwidth_hz": [3e7, 2e7, 1e7], "compute_hz": [2e10, 3e10, 4e10]},
        },
    ],
    ids=["three servers", "one server", "another estimator", "unequal servers"],
)
def test_it_beats_aegis_priced_where_compute_is_scarce(changes):
    scenario = SCENARIO.replace(capacity={"bandwidth_hz": 3e7}).replace(**changes)
    scenario = scenario.replace(load={"low_cycles": 5e9, "high_cycles": 9e9, "noise_cycles": 5e8})
    env = make_offload(scenario=scenario)
    steps, _ = rollout(env, acting(make_policy("lookahead", env)), TRAINING_SEED)
    rival = metrics_of(env, acting(make_policy("aegis-priced", env)), TRAINING_SEED)
    assert steps[-1][3]["metrics"]["return"] > 1.03 * rival["return"]
    assert not any(info["repairs"] for *_, info in steps)
