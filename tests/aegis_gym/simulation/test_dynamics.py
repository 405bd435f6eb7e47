"""The compiled model against the equations, and its invariants."""

import itertools
import math

import numpy as np
import pytest
import reference
from helpers import make, random_actions, rollout, scenarios
from hypothesis import given
from hypothesis import strategies as st

from aegis_gym import Scenario, decode_observation, encode_action, predicted_risk
from aegis_gym.model import equations
from aegis_gym.simulation.metrics import recovery_metrics, trailing_mean


def steady(gains, **overrides):
    """Users who always have the design's worked task, under given gains (slots + 1, users)."""
    gains = np.array(gains, float)
    return Scenario(
        n_users=gains.shape[1],
        n_slots=len(gains) - 1,
        tasks={
            "data_bits": (4e6, 4e6),
            "cycles": (5e8, 5e8),
            "deadline_s": (0.5, 0.5),
            "user_activity": 1,
            "user_weight": 1.5,
        },
        channel={"process": lambda rng, scenario: gains},
        load={"noise_cycles": 0, "low_to_high": 0},
    ).replace(**overrides)


def test_the_worked_task():
    rate_bps = equations.shannon_rate_bps(4e6, equations.signal_to_noise(0.2e-11, 10**-20.4, 4e6))
    delay_s = equations.end_to_end_delay_s(
        equations.transmission_delay_s(4e6, rate_bps),
        equations.queue_delay_s(2.4e10, 155e9),
        equations.compute_delay_s(5e8, 6e9),
    )
    assert delay_s == pytest.approx(0.381355, abs=5e-7)
    scenario = steady([[1e-11]] * 2)
    env = make(scenario=scenario)
    observation, _ = env.reset(seed=0)
    assert predicted_risk(observation, scenario)[0, 2, 2] == pytest.approx(0.194076, abs=5e-7)
    env.unwrapped.episodes.ledgers.budget[:] = 0.8
    _, reward, _, _, info = env.step(encode_action([4e6], [6e9], scenario))
    assert info["risk"][0] == pytest.approx(0.194076, abs=5e-7)
    assert info["budget"][0] == pytest.approx(0.744962, abs=5e-7)
    assert reward == 1.5


def assert_follows_the_equations(scenario, seed):
    env = make(scenario=scenario)
    steps, _ = rollout(env, random_actions(env, seed, reach=1.2), seed)
    world = env.unwrapped.world
    slots = list(reference.episode(scenario, world, [action for _, action, _, _ in steps]))
    for t, ((observation, _, reward, info), expected) in enumerate(zip(steps, slots, strict=True)):
        for key in ("bandwidth_hz", "compute_hz", "on_time", "risk", "budget", "cost"):
            np.testing.assert_allclose(info[key], expected[key], rtol=1e-9, atol=1e-12, err_msg=key)
        assert reward == pytest.approx(expected["reward"])
        assert scenario.allocation == "continuous" or info["repairs"] == expected["dropped"]
        seen = decode_observation(observation, scenario)
        for key in ("reference_risk", "smoothed_risk", "gate"):
            np.testing.assert_allclose(getattr(seen, key), expected[key], atol=1e-6, err_msg=key)
        for key in ("active", "data_bits", "cycles", "deadline_s", "gain", "load_cycles"):
            np.testing.assert_allclose(getattr(seen, key), getattr(world, key)[t], rtol=3e-6)

    on_time = np.array([slot["on_time"] for slot in slots])
    admitted = np.array([slot["bandwidth_hz"] for slot in slots]) > 0
    runs = [
        len(list(run))
        for user in range(scenario.n_users)
        for served, run in itertools.groupby(on_time[world.active[:, user], user])
        if not served
    ]
    tasks, taken = world.active.sum() or math.nan, admitted.sum() or math.nan
    expected = {
        "return": sum(slot["reward"] for slot in slots),
        "tir": on_time.sum() / tasks,
        "ar": admitted.sum() / tasks,
        "apr": sum(slot["cost"] for slot in slots) / taken,
        "dvbl": np.mean(runs or [0]),
        "budget_violation": sum(slot["over_budget"] for slot in slots) / taken,
    }
    metrics = steps[-1][3]["metrics"]
    assert {key: metrics[key] for key in expected} == pytest.approx(expected, nan_ok=True)
    return on_time, world, metrics


@given(scenarios(), st.integers(0, 1000))
def test_any_scenario_follows_the_equations(scenario, seed):
    assert_follows_the_equations(scenario, seed)


@pytest.mark.parametrize("rules", [{}, {"enforce_budget": False, "allocation": "continuous"}])
def test_the_papers_scenario_follows_the_equations(rules):
    on_time, world, metrics = assert_follows_the_equations(Scenario(**rules), 3)
    tir = on_time.sum(axis=1) / world.active.sum(axis=1)
    moving = {t: tir[max(0, t - 10) : t].mean() for t in range(1, 181)}
    before = np.mean([moving[t] for t in range(41, 61)])
    assert metrics["rr"] == pytest.approx(np.mean([moving[t] for t in range(121, 181)]) / before)
    shortfall = [max(0, 1 - moving[t] / before) for t in range(61, 181)]
    assert metrics["nsda"] == pytest.approx(np.mean(shortfall))


def test_repair_of_many_requests_follows_the_equations():
    assert_follows_the_equations(Scenario(n_users=300, n_slots=4, resources="scaled"), 0)


@given(scenarios(), st.integers(0, 1000), st.sampled_from([0.3, 1.0, 1e300]))
def test_capacities_budgets_and_bounds_hold(scenario, seed, reach):
    env, rules = make(scenario=scenario), scenario.budget
    with np.errstate(all="raise", under="ignore"):
        steps, last = rollout(env, random_actions(env, seed, reach), seed)
    full, eta = (np.broadcast_to(value, scenario.n_users) for value in (rules.maximum, rules.eta))
    rounding = 1e-6 * (np.array(rules.risk_sensitivity) + 4)
    budget, spent, refilled = full, 0, 0
    assert last in env.observation_space
    for observation, _, reward, info in steps:
        seen = decode_observation(observation, scenario)
        assert observation in env.observation_space
        assert info["bandwidth_hz"].sum() <= scenario.total_bandwidth_hz * (1 + 1e-9)
        assert info["compute_hz"].sum() <= scenario.total_compute_hz * (1 + 1e-9)
        assert not info["bandwidth_hz"][~seen.active].any()
        assert np.isfinite(reward)
        assert np.all((info["budget"] >= 0) & (info["budget"] <= full))
        if scenario.enforce_budget:
            assert np.all(info["risk"] <= budget + rounding)
            spent = spent + eta * info["risk"]
            refilled = refilled + rules.rho_0 + rules.kappa_rec * (full - budget) / full * seen.gate
            slack = rounding * scenario.n_slots
            assert np.all(spent <= full + refilled - info["budget"] + slack)  # Proposition 1.
        budget = info["budget"]


def test_a_dead_channel_has_risk_one_and_serves_nobody():
    env = make(scenario=steady([[0.0]] * 3, enforce_budget=False))
    steps, last = rollout(env, lambda _: np.ones(2))
    assert [(reward, info["risk"][0]) for _, _, reward, info in steps] == [(0, 1), (0, 1)]
    assert last in env.observation_space


def test_metrics_of_a_small_case():
    good, dead = 1e-9, 1e-20
    #        slot 0 and then slots 1 to 6
    first = [good, good, dead, dead, good, dead, dead]
    second = [good, good, good, dead, good, good, good]
    scenario = steady(
        np.transpose([first, second]),
        enforce_budget=False,
        stress={"start_slot": 3, "duration_slots": 2, "attenuation_db": 0, "load_factor": 1},
        metrics={"smoothing_slots": 2, "baseline_slots": 2},
    )
    steps, last = rollout(make(scenario=scenario), lambda _: np.ones(4))
    metrics = steps[-1][3]["metrics"]
    # TIR by slot: 1, .5, 0, 1, .5, .5; its moving mean: 1, .75, .25, .5, .75, .5.
    assert metrics["return"] == 7 * 1.5
    assert metrics["tir"] == pytest.approx(7 / 12)
    assert metrics["ar"] == 1
    assert metrics["dvbl"] == pytest.approx((2 + 2 + 1) / 3)
    assert metrics["rr"] == pytest.approx(0.625 / 0.875)
    assert metrics["nsda"] == pytest.approx(1 - 0.5 / 0.875)
    assert decode_observation(last, scenario).failure_streak.tolist() == [2, 0]


@pytest.mark.parametrize(
    ("slot_tir", "span", "expected"),
    [
        ([0.8, math.nan, 0.4, math.nan, 0.6], (3, 5), (0.75, (0.5 + 0.5 + 0.25) / 3)),
        ([0.5, 0.5, 0.25], (3, 4), (math.nan, 0.25)),
        ([0.0, 0.0, 0.5, 0.5], (3, 4), (math.nan, math.nan)),
        ([0.5, 0.5, 0.5], (0, 0), (math.nan, math.nan)),
        ([0.5, 0.5, 0.5], (1, 2), (math.nan, math.nan)),
    ],
    ids=["empty slots", "no recovery", "no service", "no stress", "nothing before"],
)
def test_recovery_metrics_at_the_edges(slot_tir, span, expected):
    found = recovery_metrics(trailing_mean(np.array(slot_tir), 2), np.array(span), 2)
    assert found == pytest.approx(expected, nan_ok=True)


def test_repair_skips_what_does_not_fit_and_goes_on():
    scenario = steady([[1e-8, 1e-9, 1e-10]] * 2, capacity={"bandwidth_hz": 14e6})
    env = make(scenario=scenario)
    env.reset(seed=0)
    info = env.step(encode_action([10e6, 8e6, 4e6], [12e9] * 3, scenario))[4]
    assert (info["bandwidth_hz"].tolist(), info["repairs"]) == ([10e6, 0, 4e6], 1)


def test_shares_over_one_are_scaled_down_in_proportion():
    scenario = steady([[1e-9] * 3] * 2, allocation="continuous")
    env = make(scenario=scenario)
    env.reset(seed=0)
    info = env.step([1, -0.5, 0, 0, 1, -1])[4]
    assert info["bandwidth_hz"] == pytest.approx([50e6 * 2 / 3, 50e6 / 3, 0])
    assert info["compute_hz"] == pytest.approx([155e9 / 4, 155e9 / 2, 0])
    assert info["repairs"] == 2


def test_rejecting_everything():
    env = make(n_users=1, n_slots=30, tasks={"user_activity": 0.5})
    metrics = rollout(env, lambda _: -np.ones(2))[0][-1][3]["metrics"]
    assert (metrics["return"], metrics["tir"], metrics["ar"]) == (0, 0, 0)
    assert metrics["dvbl"] == env.unwrapped.world.active.sum() < 30
    assert math.isnan(metrics["apr"])


def test_an_episode_with_no_task():
    env = make(n_users=3, tasks={"user_activity": 0})
    info = rollout(env, lambda _: np.ones(6))[0][-1][3]
    defined = {key: value for key, value in info["metrics"].items() if not math.isnan(value)}
    assert defined == {"return": 0, "dvbl": 0}
    assert info["budget"].tolist() == [1, 1, 1]


def test_the_true_delay_is_reported_for_admitted_tasks():
    env = make(n_slots=6)
    steps, _ = rollout(env, random_actions(env))
    world, scenario = env.unwrapped.world, env.unwrapped.scenario
    for t, (_, _, _, info) in enumerate(steps):
        expected = np.zeros(40)
        for i in np.flatnonzero(info["bandwidth_hz"]):
            task = world.data_bits[t, i], world.cycles[t, i], world.deadline_s[t, i]
            truth = scenario, i, task, world.gain[t + 1, i], world.load_cycles[t + 1]
            expected[i] = reference.delay(*truth, info["bandwidth_hz"][i], info["compute_hz"][i])
        assert expected.any()
        np.testing.assert_allclose(info["delay_s"], expected, rtol=1e-12)
