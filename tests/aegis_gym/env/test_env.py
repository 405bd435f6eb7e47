"""The Gymnasium interface of the single environment."""

import copy
import multiprocessing
import pickle
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import make, python, random_actions, rollout

from aegis_gym import Scenario, decode_observation, encode_action, predicted_risk

VARIANTS = [{}, {"n_users": 1}, {"allocation": "continuous", "resources": "scaled", "n_users": 9}]


@pytest.mark.parametrize("kwargs", VARIANTS)
def test_both_checkers_pass_without_a_warning(kwargs):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        check_env(make(**kwargs).unwrapped, skip_render_check=bool(kwargs))
        sb3_check_env(make(**kwargs))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("render_mode", [None, "rgb_array"])
def test_a_copy_taken_mid_episode_goes_on_identically(clone, render_mode):
    env = make(n_slots=80, render_mode=render_mode)
    act = random_actions(env)
    env.reset(seed=2)
    for _ in range(30):
        env.step(act(None))
    frame = env.render() if render_mode else None
    twin = clone(env)
    assert np.array_equal(frame, twin.render() if render_mode else None)
    for _ in range(50):
        action = act(None)
        assert repr(env.step(action)) == repr(twin.step(action))
    assert data_equivalence(env.reset(), twin.reset(), exact=True)
    assert not twin.unwrapped.world.gain.flags.writeable


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_fresh_workers_can_make_the_environment(method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {method} on this system")
    envs = gym.make_vec(
        "aegis_gym:AegisEdge-v0", 1, vectorization_mode="async", vector_kwargs={"context": method}
    )
    assert np.array_equal(envs.reset(seed=4)[0][0], make().reset(seed=4)[0])
    envs.close()


def test_using_the_environment_loads_no_heavy_library():
    code = (
        "import sys, gymnasium as gym; env = gym.make('aegis_gym:AegisEdge-v0'); env.reset();"
        "env.step(env.action_space.sample());"
        "print({'torch', 'pandas', 'matplotlib', 'aegis_agents'} & set(sys.modules))"
    )
    assert python("-c", code).stdout.strip() == "set()"


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([0, np.nan, 0, 0], r"action\[1\] is nan"),
        ([0, 0, 0, -np.inf], r"action\[3\] is -inf"),
        ([0, 0, 0], r"shape \(4,\).*got shape \(3,\)"),
        (np.zeros((2, 2)), r"got shape \(2, 2\)"),
        (["1", "1", "1", "1"], "real numbers"),
        (None, "real numbers"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(action, message):
    env, twin = make(n_users=2), make(n_users=2)
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert data_equivalence(env.step(np.ones(4)), twin.step(np.ones(4)), exact=True)


def test_steps_outside_an_episode_ask_for_a_reset():
    env = make(n_slots=2).unwrapped
    with pytest.raises(ResetNeeded, match="before step"):
        env.step(np.zeros(80))
    steps, _ = rollout(env, random_actions(env))
    assert ["metrics" in info for _, _, _, info in steps] == [False, True]
    with pytest.raises(ResetNeeded, match="has ended"):
        env.step(np.zeros(80))


def test_returned_arrays_are_the_callers_to_keep_or_change():
    env, twin = make(n_slots=5), make(n_slots=5)
    kept, _ = rollout(env, random_actions(env))
    twin.reset(seed=0)
    for _, action, reward, info in kept:
        observation, again, _, _, fresh = twin.step(action)
        assert (reward, repr(info)) == (again, repr(fresh))
        observation[:] = fresh["budget"][:] = 0


def test_the_decoder_takes_batches_and_names_a_wrong_population():
    scenario = Scenario(n_users=3)
    batch = np.array([make(scenario=scenario).reset(seed=seed)[0] for seed in (0, 1)])
    many, one = decode_observation(batch, scenario), decode_observation(batch[1], scenario)
    for name, value in vars(one).items():
        assert np.array_equal(getattr(many, name)[1], value)
    risks = predicted_risk(batch, scenario)
    assert np.array_equal(np.isnan(risks).all(axis=(2, 3)), ~many.active)
    np.testing.assert_allclose(
        risks[many.active][:, 2, 2], many.reference_risk[many.active], atol=1e-6
    )
    with pytest.raises(ValueError, match=r"40 users.*which is 3 users"):
        decode_observation(batch, Scenario())


def test_the_encoder():
    levels = Scenario(n_users=2)
    assert encode_action([0, 10e6], [4e9, 6e9], levels) == pytest.approx([-1, -1 / 3, 1, 0])
    shares = levels.replace(allocation="continuous")
    assert encode_action([[25e6, 0]], [[155e9, 0]], shares).tolist() == [[0, 1, -1, -1]]
    with pytest.raises(ValueError, match="bandwidth_hz has 4; each entry must be 0 or one of"):
        encode_action([4, 4], [6e9, 6e9], levels)
    with pytest.raises(ValueError, match="compute_hz has nan"):
        encode_action([0, 0], [np.nan, 0], shares)


@pytest.mark.parametrize(("n_users", "n_slots"), [(10_000, 180), (40, 100_000)])
def test_large_worlds_work(n_users, n_slots):
    from aegis_agents import make_policy

    env = make(n_users=n_users, n_slots=n_slots, resources="scaled")
    observation, _ = env.reset(seed=0)
    info = env.step(make_policy("aegis", env).predict(observation)[0])[4]
    assert np.count_nonzero(info["bandwidth_hz"]) > n_users / 10
    assert info["repairs"] == 0


INTERRUPTS = """
import signal, gymnasium as gym
from aegis_agents import make_policy
env = gym.make("AegisEdge-v0", n_slots=3)
policy = make_policy("aegis", env)
env.step(policy.predict(env.reset(seed=0)[0])[0])
signal.signal(signal.SIGALRM, signal.default_int_handler)
caught = 0
for k in range(1000):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4 + 1e-6 * k)
        for _ in range(1000):
            env.step(policy.predict(env.reset()[0])[0])
    except (KeyboardInterrupt, SystemError):  # Some versions of numba wrap the interrupt.
        caught += 1
print(caught)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
def test_ctrl_c_at_any_moment_is_an_exception_and_no_crash():
    assert int(python("-c", INTERRUPTS).stdout) > 990
