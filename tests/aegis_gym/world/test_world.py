"""The random processes, their seeds, and what an observation may reveal."""

import random

import numpy as np
import pytest
from helpers import make, random_actions, rollout
from scipy import stats

from aegis_gym import Scenario, gate_threshold

FIELDS = ("active", "data_bits", "cycles", "deadline_s", "weight", "gain", "load_cycles")


def world_of(seed=0, **kwargs):
    env = make(**kwargs)
    env.reset(seed=seed)
    return env.unwrapped.world


def differing(first, second):
    return {key for key in FIELDS if not np.array_equal(getattr(first, key), getattr(second, key))}


def test_a_seed_gives_one_world_under_any_rules_and_actions():
    for rules in ({}, {"enforce_budget": False, "allocation": "continuous", "budget": {"eta": 1}}):
        env = make(**rules)
        rollout(env, random_actions(env), seed=5)
        assert not differing(env.unwrapped.world, world_of(5))
    assert differing(world_of(5), world_of(6)) == set(FIELDS)


def test_each_process_has_its_own_stream():
    hungry = {"process": lambda rng, s: rng.random((s.n_slots + 1, s.n_users))}
    assert differing(world_of(), world_of(channel=hungry)) == {"gain"}
    assert differing(world_of(), world_of(load={"noise_cycles": 0})) == {"load_cycles"}


def test_unseeded_resets_move_on_repeatably_and_leave_held_worlds_alone():
    env, again = make(), make()
    env.reset(seed=1)
    again.reset(seed=1)
    first = env.unwrapped.world
    env.reset()
    again.reset()
    assert differing(first, env.unwrapped.world) == set(FIELDS)
    assert not differing(again.unwrapped.world, env.unwrapped.world)
    assert not differing(first, world_of(1))


def test_no_global_random_state_is_touched():
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002
    env = make()
    rollout(env, random_actions(env))
    env.reset()
    after = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002
    assert before == after


def test_the_world_has_the_documented_shapes_and_is_read_only():
    world = world_of(n_users=7, n_slots=9)
    assert [getattr(world, key).shape for key in FIELDS] == [*[(9, 7)] * 4, (7,), (10, 7), (10,)]
    for key in FIELDS:
        with pytest.raises(ValueError, match="read-only"):
            getattr(world, key)[0] = 0


@pytest.mark.parametrize("section", ["channel", "load"])
def test_a_slots_truth_shows_in_no_observation_before_it_is_decided(section):
    def observations(changed):
        values = np.full((13, 5), 1e-10) if section == "channel" else np.full(13, 2e10)
        values[7] *= 1 if not changed else (1e-6 if section == "channel" else 5)
        env = make(n_users=5, n_slots=12, **{section: {"process": lambda rng, scenario: values}})
        return [step[0] for step in rollout(env, random_actions(env))[0]]

    same = [
        np.array_equal(a, b) for a, b in zip(observations(False), observations(True), strict=True)
    ]
    assert same[:8] == [True] * 7 + [False]  # Row 7 judges step 6, and is first seen at step 7.


def test_stress_covers_slots_61_to_120_and_leaves_the_processes_alone():
    calm, stressed = world_of(scenario="no-stress"), world_of()
    inside = (np.arange(181) >= 61) & (np.arange(181) <= 120)
    np.testing.assert_allclose(stressed.gain, calm.gain * np.where(inside, 10**-0.6, 1)[:, None])
    np.testing.assert_allclose(stressed.load_cycles, calm.load_cycles * np.where(inside, 1.8, 1))
    assert (stressed.stress_slots, len(calm.stress_slots)) == (range(61, 121), 0)
    assert differing(calm, world_of(scenario="channel-stress")) == {"gain"}
    assert differing(calm, world_of(scenario="load-stress")) == {"load_cycles"}


def test_random_stress_moves_with_the_seed():
    spans = [world_of(seed, scenario="random-stress", n_users=1).stress_slots for seed in range(20)]
    assert len({span.start for span in spans}) > 10
    assert all(31 <= span.start <= 91 and len(span) == 60 for span in spans)


def test_scaled_resources_scale_the_load():
    scaled = world_of(n_users=100, resources="scaled")
    np.testing.assert_allclose(scaled.load_cycles, 2.5 * world_of(n_users=100).load_cycles)
    assert Scenario(n_users=100, resources="scaled").total_bandwidth_hz == 125e6


def test_tasks_follow_the_papers_laws():
    world = world_of(n_users=3000)
    for key, low, high in (
        ("data_bits", 0.96e6, 7.2e6),
        ("cycles", 8e7, 9.5e8),
        ("deadline_s", 0.28, 0.82),
    ):
        assert (
            stats.kstest(getattr(world, key)[world.active], "uniform", (low, high - low)).statistic
            < 0.005
        )
    chances = stats.beta(5, 4).ppf(np.linspace(0, 1, 10001)).clip(0.25, 0.82)
    assert world.active.mean() == pytest.approx(chances.mean(), abs=0.01)
    assert [np.mean(world.weight == w) for w in (1, 1.5, 2)] == pytest.approx(
        [0.5, 0.3, 0.2], abs=0.03
    )


def test_fading_is_stationary_rayleigh_with_the_right_memory():
    power = (
        world_of(scenario="no-stress", n_users=3000, channel={"path_loss_exponent": 0}).gain / 1e-4
    )
    for row in (0, 180):
        assert stats.kstest(power[row], "expon").statistic < 0.035
    assert np.corrcoef(power[:-1].ravel(), power[1:].ravel())[0, 1] == pytest.approx(
        0.95**2, abs=0.005
    )


def test_users_start_uniformly_in_the_ring_and_keep_to_their_speeds():
    env = make(scenario="no-stress", n_users=2000, channel={"fading_correlation": 1})
    env.reset(seed=0)
    position = env.unwrapped.episodes.world_supply.positions_m[0]
    area = (np.abs(position[0]) ** 2 - 20**2) / (250**2 - 20**2)
    assert stats.kstest(area, "uniform").statistic < 0.04
    moves = np.abs(np.diff(position, axis=0))
    assert np.abs(position).max() <= 250
    assert moves.max() <= 8 + 1e-9
    assert np.mean(moves >= 1) > 0.99  # A turn within a slot shortens the straight line.
    fading = env.unwrapped.world.gain * np.abs(position).clip(20) ** 3.5
    np.testing.assert_allclose(fading / fading[0], 1)


def test_the_load_follows_its_two_state_law():
    load = world_of(
        scenario="no-stress", n_users=1, n_slots=50_000, load={"noise_cycles": 0}
    ).load_cycles
    centre = (load[1:] - 0.88 * load[:-1]) / 0.12
    high = np.isclose(centre, 7.5e10)
    assert load[0] == 2.4e10
    assert np.all(high | np.isclose(centre, 2.4e10))
    assert high[1:][~high[:-1]].mean() == pytest.approx(0.06, abs=0.005)
    assert 1 - high[1:][high[:-1]].mean() == pytest.approx(0.18, abs=0.015)
    noisy = world_of(
        scenario="no-stress", n_users=1, n_slots=50_000, load={"low_to_high": 0}
    ).load_cycles
    assert np.std(noisy[1:] - 0.88 * noisy[:-1]) == pytest.approx(4e9, rel=0.03)
    assert noisy.min() == 5e9


@pytest.mark.parametrize(
    ("section", "result", "message"),
    [
        ("channel", np.ones(3), r"shape \(181, 40\)"),
        ("channel", np.full((181, 40), -90.0), "not dB"),
        ("load", np.full(181, np.nan), "returned nan"),
        ("load", np.full(181, 1e12), "range_cycles"),
    ],
)
def test_a_faulty_process_is_named(section, result, message):
    with pytest.raises(ValueError, match=f"{section}.process.*{message}"):
        world_of(**{section: {"process": lambda rng, scenario: result}})


def test_the_gate_threshold_is_the_quantile_at_which_the_calm_gate_opens():
    seeds = range(1_000_000, 1_000_030)
    threshold = gate_threshold(seeds=seeds)
    env = make(scenario="no-stress", budget={"gate_threshold": threshold})
    gates = [step[0][-1] for seed in seeds for step in rollout(env, random_actions(env), seed)[0]]
    assert np.mean(gates) == pytest.approx(0.75, abs=0.002)
    assert threshold == pytest.approx(0.5908, abs=0.04)
