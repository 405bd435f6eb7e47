"""Changing the scenario, the spec, and inputs that must never reach a kernel as they are."""

import json

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from helpers import SMALL, make, make_tasks, metrics_of, python, rollout

from aegis_agents import PriceActions
from aegis_gym import AegisEdgeEnv, Scenario, sample_scenario
from aegis_gym.wrappers import LevelActions, NamedObservation, UniformInfo

IDS = ["AegisEdge-v0", "AegisEdgeTasks-v0"]
OTHER = {"budget": {"eta": 0.9}, "channel": {"fading_correlation": 0.5}, "n_slots": 9}


def two_episodes(env, **first):
    env.action_space.seed(0)
    seen, ends = [env.reset(seed=3, **first)[0]], 0
    while ends < 2:
        observation, _, _, truncated, _ = env.step(env.action_space.sample())
        seen.append(observation)
        ends += np.any(truncated)
        if truncated is True:
            seen.append(env.reset()[0])
    return seen


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("build", [gym.make, lambda name, **kw: gym.make_vec(name, 2, **kw)])
def test_a_new_scenario_holds_for_that_episode_and_the_next(name, build):
    changed = two_episodes(env := build(name, n_users=5), options={"scenario": OTHER})
    assert data_equivalence(changed, two_episodes(build(name, n_users=5, **OTHER)), exact=True)
    assert env.unwrapped.scenario == Scenario(n_users=5, **OTHER)


@pytest.mark.parametrize("wrap", [PriceActions, LevelActions, NamedObservation])
def test_wrappers_follow_a_new_scenario(wrap):
    other = OTHER | {"capacity": {"bandwidth_hz": 9e6}}
    changed = two_episodes(wrap(make(n_users=5)), options={"scenario": other})
    assert data_equivalence(changed, two_episodes(wrap(make(n_users=5, **other))), exact=True)


@pytest.mark.parametrize(
    ("build", "change", "message"),
    [
        (make, {"n_users": 9}, "9 users, which would change"),
        (make, {"n_slots": 900}, "n_slots would take.*covers"),
        (make, {"budget": {"maximum": 3}}, "budget.maximum would take"),
        (lambda: make(scenario="channel-stress"), "paper", "stress.load_factor"),
        (
            make_tasks,
            {"capacity": {"compute_levels_hz": [1e9]}},
            "6 x 1 levels, which would change",
        ),
        (lambda: LevelActions(make()), {"capacity": {"compute_levels_hz": [1e9]}}, "levels_hz"),
    ],
)
def test_what_would_change_a_space_is_refused_by_name_and_changes_nothing(build, change, message):
    env = build()
    before = env.unwrapped.scenario
    with pytest.raises(ValueError, match=message):
        env.reset(options={"scenario": change})
    assert env.unwrapped.scenario is before


def test_bounds_can_cover_several_scenarios():
    names = ["no-stress", "channel-stress"]
    first, second = (make(scenario=name, covers=names) for name in names)
    assert (
        first.observation_space
        == second.observation_space
        != make(scenario=names[1]).observation_space
    )
    env = make(n_users=6, covers="varied")
    for seed in range(30):
        scenario = sample_scenario(seed, n_users=6)
        assert env.reset(options={"scenario": scenario})[0] in env.observation_space


def test_an_unknown_option_warns_and_the_scenario_cannot_be_set():
    env, envs = make(), gym.make_vec(IDS[0], 2)
    for one in (env, envs):
        with pytest.warns(UserWarning, match="ignores the options .'scenaro'."):
            one.reset(options={"scenaro": "paper"})
        with pytest.raises(AttributeError, match=r'reset\(options=\{"scenario"'):
            one.unwrapped.scenario = Scenario(n_slots=300)
    with pytest.raises(ValueError, match="must reset every environment"):
        envs.reset(options={"scenario": "paper", "reset_mask": np.array([True, False])})


def test_an_unknown_keyword_is_a_type_error_and_a_value_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(frameskip=1)
    assert isinstance(caught.value, ValueError)


def test_the_spec_knows_the_episodes_length_and_is_json(tmp_path):
    env = make(scenario=Scenario(**SMALL), budget={"eta": np.float64(0.25)})
    assert env.spec.max_episode_steps == 12
    assert gym.wrappers.TimeAwareObservation(env).observation_space.high[-1] == 12
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario
    env.reset(options={"scenario": {"n_slots": 5, "n_users": 4}})
    assert env.unwrapped.spec.max_episode_steps == 5
    assert make_tasks().spec.max_episode_steps is None
    assert json.loads(gym.make_vec(IDS[0], 2, n_slots=7).spec.to_json())["max_episode_steps"] == 7


def test_setting_a_vector_environments_generator_picks_its_worlds():
    def first(seed):
        envs = gym.make_vec(IDS[0], 2)
        envs.np_random = np.random.default_rng(seed)
        return envs.reset()[0]

    assert np.array_equal(first(1), first(1))
    assert not np.array_equal(first(1), first(2))
    assert not np.array_equal(*first(1))


@pytest.mark.parametrize("build", [make, make_tasks])
def test_uniform_info_has_one_structure_of_numpy_values(build):
    def structure(info):
        return {
            k: structure(v) if isinstance(v, dict) else (v.dtype, v.shape) for k, v in info.items()
        }

    env = UniformInfo(build(**SMALL))
    steps, _ = rollout(env, lambda _: env.action_space.sample())
    assert all(structure(step[3]) == structure(env.reset()[1]) for step in steps)
    assert steps[-1][3]["metrics"]["return"] == sum(step[2] for step in steps)


@pytest.mark.parametrize(
    ("section", "update"),
    [("budget", {"kappa_rec": 0}), ("capacity", {"bandwidth_levels_hz": [10**6, 4 * 10**6]})],
)
def test_unvalidated_copies_play_as_validated_ones(section, update):
    default = Scenario(n_slots=20)
    part = getattr(default, section)
    expected = metrics_of(
        make(scenario=default.replace(**{section: update})), lambda _: np.zeros(80)
    )
    for changed in (part.model_copy(update=update), type(part).model_construct(**update)):
        env = AegisEdgeEnv(default.model_copy(update={section: changed}))
        assert metrics_of(env, lambda _: np.zeros(80)) == pytest.approx(expected, nan_ok=True)
    with pytest.raises(ValueError, match="n_users = 0"):
        default.model_copy(update={"n_users": 0})


def total(envs):
    envs.action_space.seed(0)
    return float(np.sum([envs.step(envs.action_space.sample())[1] for _ in range(5)]))


@pytest.mark.parametrize("name", IDS)
def test_read_only_arrays_from_joblib_are_copied(name, tmp_path):
    for env in (gym.make(name), gym.make_vec(name, 32)):
        env.reset(seed=0)
        total(env)
        joblib.dump(env, tmp_path / "env")
        loaded = joblib.load(tmp_path / "env", mmap_mode="r")
        assert total(loaded) == total(env) > 0
        assert data_equivalence(loaded.reset(), env.reset(), exact=True)


WITHOUT_COMPILING = """
import gymnasium as gym, numpy as np
from aegis_agents import make_policy
env, tasks = gym.make("AegisEdge-v0", n_slots=3), gym.make("AegisEdgeTasks-v0", n_slots=3)
tasks.reset(seed=0)
print(sum(tasks.step(15)[1] for _ in range(9)))
for name in ("aegis", "planner", "lookahead"):
    policy, (seen, _) = make_policy(name, env), env.reset(seed=0)
    print(env.step(policy.predict(seen)[0])[1])
"""


def test_it_can_be_debugged_without_compiling(capsys):
    exec(WITHOUT_COMPILING, {})
    plain = python("-c", WITHOUT_COMPILING, NUMBA_DISABLE_JIT="1")
    assert (plain.stdout, plain.stderr) == (capsys.readouterr().out, "")
