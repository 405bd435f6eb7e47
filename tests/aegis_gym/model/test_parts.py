"""A user's own estimator, rate, risk, refill and reward."""

import math
import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from helpers import SMALL, make, make_tasks, random_actions, rollout

from aegis_gym import Scenario, decode_observation, load_scenario, options
from aegis_gym.model.parts import SlowPartWarning
from aegis_gym.multiagent import parallel_env

BASE = Scenario(**SMALL, tasks={"user_activity": 0.9})
AS_THE_PAPER = {
    "estimate": {"function": lambda gain, load, scenario: (gain[-1], load[-1])},
    "channel": {"rate_function": lambda b, snr: b * math.log2(1 + snr)},
    "budget": {
        "risk_function": lambda d, deadline: 1 / (1 + math.exp(6 * (deadline - d) / deadline)),
        "refill_function": lambda budget, full, gate, risk: 0.01 + 0.3 * (1 - budget / full) * gate,
    },
    "reward": {"function": lambda task: task.weight * task.on_time},
}


def penalised(task):
    return task.weight * task.on_time - 0.5 * task.risk - 0.25 * (not task.admitted)


def test_the_papers_own_parts_give_the_papers_episode():
    plain = BASE.replace(budget={"risk_sensitivity": 6, "rho_0": 0.01, "kappa_rec": 0.3})
    envs = make(scenario=plain), make(scenario=BASE.replace(**AS_THE_PAPER))
    ours, theirs = (rollout(env, random_actions(env))[0] for env in envs)
    np.testing.assert_allclose([s[0] for s in ours], [s[0] for s in theirs], atol=1e-6)
    assert ours[-1][3]["metrics"] == pytest.approx(theirs[-1][3]["metrics"], nan_ok=True)
    assert ours[-1][3]["metrics"]["return"] > 0


def test_every_form_follows_the_reward():
    scenario = BASE.replace(reward={"function": penalised})
    env = make(scenario=scenario)
    steps, world = rollout(env, random_actions(env))[0], env.unwrapped.world
    agents, batch = (
        parallel_env(scenario, "own"),
        gym.make_vec("AegisEdge-v0", 1, scenario=scenario),
    )
    agents.reset(seed=0), batch.reset(seed=0)
    for t, (_, action, reward, info) in enumerate(steps):
        rejected = world.active[t] & (info["bandwidth_hz"] == 0)
        own = world.weight * info["on_time"] - 0.5 * info["risk"] - 0.25 * rejected
        assert reward == pytest.approx(own.sum()) == batch.step(action[None])[1][0]
        actions = dict(zip(agents.agents, action.reshape(-1, 2), strict=True))
        assert list(agents.step(actions)[1].values()) == pytest.approx(own.tolist())
        assert info["delay_s"] == pytest.approx(
            info["upload_s"] + info["queue_s"] + info["compute_s"]
        )
    rewards = [step[2] for step in rollout(make_tasks(scenario=scenario), lambda _: 0)[0]]
    assert sum(rewards) == pytest.approx(-0.25 * world.active.sum())


def estimates(**estimate):
    env = make(scenario=(scenario := BASE.replace(estimate=estimate)))
    seen = [step[0] for step in rollout(env, random_actions(env))[0]]
    assert all(one in env.observation_space for one in seen)
    return decode_observation(seen, scenario), env.unwrapped.world


def test_the_built_in_estimators():
    seen, world = estimates(method="perfect")
    np.testing.assert_allclose(seen.gain, world.gain[1:], rtol=1e-5)
    seen, _ = estimates(delay_slots=2)
    np.testing.assert_allclose(seen.load_cycles, world.load_cycles[[0, 0, *range(10)]], rtol=1e-6)
    seen, _ = estimates(method="ewma", smoothing=0.25)
    np.testing.assert_allclose(seen.gain[2], np.dot([9, 3, 4], world.gain[:3]) / 16, rtol=1e-5)
    seen, noisy_world = estimates(noise_db=3)
    assert np.std(10 * np.log10(seen.gain / world.gain[:-1])) == pytest.approx(3, rel=0.25)
    assert np.array_equal(noisy_world.gain, world.gain)


def test_an_estimator_is_handed_only_the_past_and_may_be_a_torch_model():
    import torch

    handed, layer = [], torch.nn.Linear(1, 1).double()

    def estimator(gain, load_cycles, scenario):
        handed.append(gain)
        return torch.tensor(gain[-1]) * layer(torch.ones(1).double()).sigmoid(), load_cycles[-1]

    _, world = estimates(function=estimator, delay_slots=1)
    assert [len(gain) for gain in handed] == list(range(1, 13))
    assert all(
        gain.base is None and np.array_equal(gain, world.gain[: len(gain)]) for gain in handed
    )


def raising(delay_s, deadline_s):
    if delay_s > 0.9 * deadline_s:
        raise KeyError("too late")
    return 0.1


@pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
@pytest.mark.parametrize(
    ("part", "message"),
    [
        (
            {"budget": {"risk_function": raising}},
            r"risk_function \(raising\) raised KeyError.*delay_s=",
        ),
        ({"budget": {"risk_function": lambda d, deadline: 1.5}}, "returned 1.5 and not a risk"),
        ({"budget": {"refill_function": lambda *_: [1, 2]}}, r"returned \[1, 2\].*max_budget="),
        ({"channel": {"rate_function": lambda b, snr: math.nan}}, "returned nan.*bandwidth_hz="),
        ({"reward": {"function": lambda task: 1 / task.delay_s}}, "ZeroDivisionError.*TaskResult"),
        ({"estimate": {"function": lambda g, load, _: (g, load[-1])}}, "gain of shape .1, 4."),
        ({"estimate": {"function": lambda g, load, _: (-g[-1], load[-1])}}, "outside 0 to 1"),
    ],
)
def test_a_failing_part_is_named_with_its_input(part, message):
    for env in (make(scenario=BASE.replace(**part)), make_tasks(scenario=BASE.replace(**part))):
        env.action_space.seed(0)
        with pytest.raises(ValueError, match=message):
            rollout(env, lambda _, env=env: env.action_space.sample())


@pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
@pytest.mark.parametrize("env_id", ["AegisEdge-v0", "AegisEdgeTasks-v0"])
def test_a_step_that_fails_changes_nothing(env_id):
    calls = {"made": 0, "failing": 0}

    def refill(budget, full, gate, risk):
        calls["made"] += 1
        return -1.0 if calls["made"] == calls["failing"] else 0.05

    def episode():
        envs = gym.make_vec(env_id, 3, scenario=BASE, budget={"refill_function": refill})
        envs.reset(seed=0), envs.action_space.seed(0)
        results, failures = [], 0
        for _ in range(11):
            action, calls["made"] = envs.action_space.sample(), 0
            try:
                results.append(envs.step(action)[:2])
            except ValueError:
                failures += 1
                calls["made"] = calls["failing"]
                results.append(envs.step(action)[:2])
        return [np.column_stack(one) for one in results], failures

    (expected, _), calls["failing"] = episode(), 7
    found, failures = episode()
    assert failures > 1
    assert np.array_equal(found, expected)


def test_a_part_that_cannot_be_compiled_works_with_one_note():
    table = {True: 0.75, False: 0.25}

    def risk(delay_s, deadline_s):
        return table.get(delay_s > deadline_s)

    with pytest.warns(SlowPartWarning, match="risk_function .*slower") as notes:
        envs = [make(budget={"risk_function": risk}) for _ in range(2)]
    assert len(notes) == 1
    risks = options(envs[0].reset(seed=0)[0], envs[0].unwrapped.scenario).risk
    assert set(risks.ravel()) == {0, 0.25, 0.75}


def test_a_copy_in_another_process_would_go_on_alike():
    env = make(scenario=BASE.replace(**AS_THE_PAPER)).unwrapped
    env.reset(seed=0)
    other, action = pickle.loads(cloudpickle.dumps(env)), np.zeros(8)
    assert np.array_equal(other.step(action)[0], env.step(action)[0])


def test_a_python_file_gives_a_scenario_in_three_ways(workdir):
    (workdir / "mine.py").write_text(
        "from aegis_gym import Scenario\n"
        "fields = {'n_users': 3, 'reward': {'function': lambda task: 1.0}}\n"
        "whole = Scenario(**fields)\n"
        "def made():\n    return whole\n"
        "number = 3\n"
    )
    for name in ("fields", "whole", "made"):
        scenario = load_scenario(f"mine.py:{name}")
        assert (scenario.n_users, list(scenario.functions)) == (3, ["reward.function"])
    with pytest.raises(ValueError, match=r"mine\.py:number"):
        load_scenario("mine.py:number")
