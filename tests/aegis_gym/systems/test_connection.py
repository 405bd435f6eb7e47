"""What a system is told, what it may answer, and what happens if it fails."""

import copy
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from helpers import ROOT, SMALL, python, small_offload
from system_helpers import Fixed

import aegis_gym
from aegis_agents import make_policy, make_vec_env
from aegis_gym import Scenario, decode_observation
from aegis_gym.multiagent import parallel_env

ALL_TAKE_THE_MOST = np.ones(8)


def on(system, env_id="AegisEdge-v0", **fields):
    scenario = small_offload() if "Offload" in env_id else Scenario(**SMALL)
    return gym.make(env_id, scenario=scenario.replace(**fields), system=lambda _: system).unwrapped


def test_the_calls_come_in_their_order():
    system = Fixed()
    env = on(system, n_slots=2)
    assert isinstance(system, aegis_gym.System)
    assert system.calls == []
    env.reset(seed=7)
    env.step(ALL_TAKE_THE_MOST)
    env.step(-ALL_TAKE_THE_MOST)
    env.reset()
    env.close()
    env.close()
    episode = ["reset", "measure", "serve", "measure", "serve", "measure"]
    assert system.calls == [*episode, "reset", "measure", "close"]
    assert system.seeds == [7, None]
    assert [grants.admitted.sum() for grants in system.grants] == [4, 0]
    assert env.spec.nondeterministic


def test_the_grants_are_those_after_repair():
    system = Fixed()
    env = on(system, "AegisOffload-v0", capacity={"compute_hz": (20e9, 40e9, 60e9)})
    env.reset(seed=0)
    action = np.zeros((9, 4), int)
    action[0] = 1, 2, 0, 0
    action[1:6] = 3, 1, 3, 5
    info = env.step(action.ravel())[4]
    (grants,) = system.grants
    assert info["repairs"] > 0
    assert grants.place[:2].tolist() == [1, 3]
    assert grants.variant[:2].tolist() == [2, 1]
    assert grants.admitted.tolist() == (info["place"] > 0).tolist()
    for name in ("place", "variant", "bandwidth_hz", "compute_hz"):
        assert getattr(grants, name).tolist() == info[name].tolist()
    assert grants.compute_share == pytest.approx(info["compute_hz"] / 40e9)


def test_the_measured_delay_decides_and_only_admitted_tasks_are_read():
    system = Fixed(faults={"serve": {"delay_s": [0.6, 0.61, math.inf, None]}})
    env = on(system, tasks={"user_weight": [1, 2, 3, 4]})
    observation, _ = env.reset(seed=0)
    seen = decode_observation(observation, env.scenario)
    assert seen.data_bits == pytest.approx([np.mean(env.scenario.tasks.data_bits)] * 4)
    assert seen.cycles == pytest.approx([np.mean(env.scenario.tasks.cycles)] * 4)
    _, reward, _, _, info = env.step([1, 1, 1, 1, 1, 1, -1, -1])
    assert reward == 1
    assert info["on_time"].tolist() == [True, False, False, False]
    assert info["delay_s"].tolist() == [0.6, 0.61, math.inf, 0]


def test_a_delay_of_zero_is_on_time_and_no_rejection():
    env = on(Fixed(faults={"serve": {"delay_s": 0}}), tasks={"user_weight": 2})
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="delay_s = 0 for user 0 in slot 1"):
        assert env.step(ALL_TAKE_THE_MOST)[1] == 8


def test_a_measured_energy_and_backlog_replace_the_models():
    faults = {"serve": {"energy_j": 2.0}, ("measure", 2): {"backlog_cycles": [0, 5e9, 0]}}
    env = on(Fixed(faults=faults), "AegisOffload-v0", tasks={"user_weight": 1})
    env.reset(seed=0)
    observation, reward, _, _, info = env.step([2, 0, 3, 5] + [0] * 32)
    assert reward == pytest.approx(1 - 0.25 * 2)
    assert info["backlog_cycles"].tolist() == [0, 5e9, 0]
    seen = decode_observation(observation, env.scenario)
    assert seen.backlog_cycles == pytest.approx([0, 5e9, 0])


IMPOSSIBLE = [
    ("serve", {"delay_s": [0.1, 0.1, -0.1, 0.1]}, "delay_s = -0.1 for user 2 in slot 2"),
    ("serve", {"delay_s": [0.1, math.nan, 0.1, 0.1]}, "delay_s = nan for user 1 in slot 2"),
    ("serve", {"delay_s": np.ma.masked_equal([1, 1, 1, 2], 2)}, "delay_s = nan for user 3"),
    ("serve", {"delay_s": [0.1] * 3}, r"delay_s of shape \(3,\) in slot 2.*\(4,\)"),
    ("serve", {"delay_s": "0.1"}, "delay_s = '0.1' in slot 2; give real numbers"),
    ("serve", {"energy_j": math.inf}, "energy_j = inf for user 0 in slot 2"),
    ("serve", [0.1] * 4, r"serve\(\) must return an aegis_gym.Served"),
    ("measure", {"gain": [1e-9, -95, 1, 1]}, "gain = -95 for user 1 at server 0 in slot 3.*dB"),
    ("measure", {"gain": 20}, "gain = 20 for user 0.*dB"),
    ("measure", {"gain": np.ones((1, 4))}, r"gain of shape \(1, 4\) in slot 3"),
    ("measure", {"gain": 1e-5 + 1e-5j}, "gain = .* give real numbers"),
    ("measure", {"active": [0, 1, 2, 3]}, "active = 2 for user 2 in slot 3"),
    ("measure", {"deadline_s": [0.5, 0.5, 0, 0.5]}, "deadline_s = 0 for user 2 in slot 3"),
    ("measure", {"deadline_s": None}, "deadline_s = nan for user 0"),
    ("measure", {"data_bits": math.inf}, "data_bits = inf for user 0"),
    ("measure", {"cycles": [[1], [1, 2]]}, "cycles = .* give real numbers"),
    ("measure", {"load_cycles": -1}, "load_cycles = -1 for server 0 in slot 3"),
    ("measure", {"backlog_cycles": 1e9}, "backlog_cycles = 1e.09 .* servers.backlog = true"),
]


def play_out(env, action, error=None):
    """All steps of an episode. The step that raises the `error` is taken again."""
    steps = [env.reset(seed=0)]
    errors = []
    while len(steps) == 1 or not steps[-1][3]:
        try:
            steps.append(env.step(action))
        except ValueError as raised:
            errors.append(raised)
            assert len(errors) == 1
            np.testing.assert_array_equal(env.current_observation(), steps[-1][0])
    if error:
        with pytest.raises(ValueError, match=error):
            raise errors[0]
    return steps


@pytest.mark.parametrize(("method", "fault", "error"), IMPOSSIBLE)
@pytest.mark.parametrize(
    ("env_id", "action"), [("AegisEdge-v0", ALL_TAKE_THE_MOST), ("AegisEdgeTasks-v0", 36)]
)
def test_an_impossible_value_is_named_and_changes_nothing(env_id, action, method, fault, error):
    system = Fixed(faults={(method, 2 if method == "serve" else 3): fault})
    fields = {"n_slots": 4, "estimate": {"method": "ewma"}}
    steps = play_out(on(system, env_id, **fields), action, error)
    np.testing.assert_equal(steps, play_out(on(Fixed(), env_id, **fields), action))
    assert system.calls.count("serve") == 4 + (method == "serve")  # No task runs twice.
    assert "close" not in system.calls


def test_a_fault_in_an_empty_slot_undoes_the_whole_step_of_a_task_form():
    empty = {("measure", 2): {"active": False}}
    system = Fixed(faults=empty | {("measure", 3): {"gain": -3}})
    steps = play_out(on(system, "AegisEdgeTasks-v0"), 36, "in slot 3")
    np.testing.assert_equal(steps, play_out(on(Fixed(faults=empty), "AegisEdgeTasks-v0"), 36))
    assert system.calls.count("serve") == SMALL["n_slots"]


def test_with_several_servers_a_gain_needs_both_axes():
    env = on(Fixed(faults={"measure": {"gain": [1e-9] * 9}}), "AegisOffload-v0")
    with pytest.raises(ValueError, match=r"shape \(9, 3\), with an entry for each user and server"):
        env.reset(seed=0)


@pytest.mark.parametrize("method", ["previous", "ewma"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("deadline_s", 5.0),
        ("data_bits", 100.0),
        ("cycles", 2e10),
        ("load_cycles", 2e12),
        ("backlog_cycles", 5e11),
    ],
)
def test_a_value_outside_its_range_is_kept_with_one_warning(name, value, method):
    system = Fixed(faults={"measure": {name: value}})
    env = on(system, "AegisOffload-v0", estimate={"method": method})
    policy = make_policy("lookahead", env)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        observation, _ = env.reset(seed=0)
        state = None
        for _slot in range(3):
            action, state = policy.predict(observation, state)
            observation = env.step(action)[0]
    (warning,) = caught
    assert f"{name} = {value:g} for " in str(warning.message)
    assert getattr(decode_observation(observation, env.scenario), name) == pytest.approx(value)


@pytest.mark.parametrize("fault", [OSError("the radio is off"), KeyboardInterrupt()])
@pytest.mark.parametrize("call", [("serve", 1), ("measure", 2)])
def test_a_system_that_raises_is_closed_and_the_next_reset_makes_a_new_one(call, fault):
    made = []

    def factory(scenario):
        made.append(Fixed(scenario, {} if made else {call: fault, "close": OSError("again")}))
        return made[-1]

    env = gym.make("AegisEdge-v0", **SMALL, system=factory)
    env.reset(seed=0)
    with pytest.raises(type(fault)) as raised, pytest.warns(UserWarning, match="close.*again"):
        env.step(ALL_TAKE_THE_MOST)
    assert raised.value is fault
    with pytest.raises(ResetNeeded, match="the system was closed"):
        env.step(ALL_TAKE_THE_MOST)
    env.reset(seed=0)
    assert env.step(ALL_TAKE_THE_MOST)[1] > 0
    env.close()
    assert [system.calls.count("close") for system in made] == [1, 1]


def test_a_new_scenario_gets_a_new_system():
    made = []
    env = gym.make("AegisEdgeTasks-v0", **SMALL, system=lambda s: made.append(Fixed(s)) or made[-1])
    env.reset(seed=0, options={"scenario": {"budget": {"eta": 0.1}}})
    assert [system.calls[:1] for system in made] == [["close"], ["reset"]]
    assert made[1].scenario.budget.eta == 0.1


def test_a_copy_of_the_environment_does_not_reach_the_system():
    system = Fixed()
    env = on(system)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    for use in (twin.reset, lambda: copy.deepcopy(env).step(ALL_TAKE_THE_MOST)):
        with pytest.raises(ValueError, match="a real system cannot be copied"):
            use()
    twin.close()
    assert system.calls == ["reset", "measure"]


def unreachable(scenario):
    raise AssertionError("the system was made")


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: on(Fixed()).world, "world does not exist on a real system"),
        (lambda: gym.make("AegisEdge-v0", system=Fixed()), "system=lambda scenario"),
        (lambda: gym.make("AegisEdge-v0", system="mine"), "file.py:name"),
        (lambda: on(object()), "lacks reset, measure, serve, close"),
        (lambda: gym.make_vec("AegisEdge-v0", 2, system=unreachable), "one physical thing"),
        (
            lambda: gym.make("AegisEdge-v0", estimate={"method": "perfect"}, system=unreachable),
            '"perfect" reads the coming slot',
        ),
        (
            lambda: parallel_env(reward="difference", actions="discrete", system=unreachable),
            '"difference" needs',
        ),
        (lambda: parallel_env(reward="none", system=unreachable), "reward must be one of"),
    ],
)
def test_what_cannot_run_on_a_system_is_refused_by_name(make, error):
    with pytest.raises(ValueError, match=error):
        make()


def test_users_who_decide_alone_get_their_own_reward_by_default():
    with pytest.warns(UserWarning, match='each user gets the reward "own"'):
        env = parallel_env(SMALL, actions="discrete", tasks={"user_weight": 3}, system=Fixed)
    env.reset(seed=0)
    rewards = env.step(dict(zip(env.agents, [36, 0, 36, 0], strict=True)))[1]
    assert list(rewards.values()) == [3, 0, 3, 0]
    with pytest.warns(UserWarning, match='each user gets the reward "own"'):
        envs = make_vec_env(1, SMALL, per_user=True, tasks={"user_weight": 3}, system=Fixed)
    envs.reset()
    assert envs.step(np.array([36, 0, 36, 0]))[1].tolist() == [3, 0, 3, 0]


def test_a_slot_is_rendered():
    env = gym.make("AegisOffload-v0", scenario=small_offload(), system=Fixed, render_mode="ansi")
    env.reset(seed=0)
    env.step([2, 0, 3, 5] * 9)
    assert "slot 1 of 14" in env.render()


NOTHING_COMPILES = """
import gymnasium as gym
from numba.core.dispatcher import Dispatcher
from helpers import SMALL, small_offload
from system_helpers import Fixed
from aegis_agents import evaluate, make_policy
from aegis_gym.multiagent import parallel_env

running, late = [], []
add_overload = Dispatcher.add_overload  # It is called for new and for cached code.
def noting(self, result):
    late.extend([self.py_func.__name__] * bool(running))
    add_overload(self, result)
Dispatcher.add_overload = noting

class Watching(Fixed):
    def reset(self, seed):
        running.append(True)
    def close(self):
        running.clear()

for env_id, scenario, name in (
    ("AegisEdgeTasks-v0", SMALL | {"estimate": {"method": "ewma"}}, None),
    ("AegisEdge-v0", SMALL, None),
    ("AegisOffloadTasks-v0", small_offload(), None),
    ("AegisOffload-v0", small_offload(), "aegis"),
    ("AegisOffloadTasks-v0", small_offload(), "lookahead"),
):
    env = gym.make(env_id, scenario=scenario, system=Watching)
    policy = name and make_policy(name, env)
    observation, _ = env.reset(seed=0)
    for _ in range(10):
        if "Tasks" in env_id:
            env.unwrapped.action_masks()
        action = policy.predict(observation)[0] if name else env.action_space.sample()
        observation = env.step(action)[0]
    env.close()
for actions in (None, "discrete"):
    env = parallel_env(small_offload(), "marginal", actions=actions, system=Watching)
    policy = actions and make_policy("posted-prices", env)
    seen, _ = env.reset(seed=0)
    if policy:
        policy.predict(seen["user_0"])
    env.step({agent: env.action_space(agent).sample() for agent in env.agents})
    env.close()
evaluate(["planner"], scenario=SMALL | {"n_slots": 1}, seeds=1, system=Watching)
print(*late)
"""


@pytest.mark.slow
def test_nothing_compiles_while_a_system_runs():
    assert python("-c", NOTHING_COMPILES, cwd=ROOT / "tests").stdout.split() == []
