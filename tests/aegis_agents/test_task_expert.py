"""Built-in policies on the ids that decide one task at a time."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import SMALL, acting, metrics_of, rollout, small_offload
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from aegis_agents import env_kwargs, evaluate, make_policy, make_vec_env
from aegis_agents.catalogue import default_policies
from aegis_agents.commands import record
from aegis_gym import Scenario

# Few tasks, so that many slots have nothing to decide, and little bandwidth, so that repair acts.
SPARSE = Scenario(
    n_users=4, n_slots=40, tasks={"user_activity": 0.3}, capacity={"bandwidth_hz": 8e6}
)
OFFLOAD = small_offload()
ON_PAPER = [name for name in default_policies() if name not in ("bound", "ceiling")]
WITH_OFFLOADING = [
    *("aegis", "aegis-no-budget", "lyapunov-dpp", "random", "lookahead", "aegis-priced"),
    *("offload-ppo", "local-only", "offload-only", "nearest-server"),
]


def assert_same_episodes(name, scenario, slots_id, tasks_id, rel=1e-9, **keywords):
    by_slot = gym.make(slots_id, scenario=scenario, **env_kwargs(name))
    by_task = gym.make(tasks_id, scenario=scenario, **env_kwargs(name), **keywords)
    for seed in (3, 4):
        expected = metrics_of(by_slot, acting(make_policy(name, by_slot, seed=seed)), seed)
        steps, _ = rollout(by_task, acting(make_policy(name, by_task, seed=seed)), seed)
        assert steps[-1][3]["metrics"] == pytest.approx(expected, rel=rel, nan_ok=True)
        assert all(action in by_task.action_space for _, action, _, _ in steps)
        assert not any(info["repairs"] for *_, info in steps)
        assert expected["ar"] > 0
    return steps


@pytest.mark.parametrize("name", ON_PAPER)
def test_each_built_in_plays_the_same_episodes_by_task(name):
    ids = SPARSE, "AegisEdge-v0", "AegisEdgeTasks-v0"
    steps = assert_same_episodes(name, *ids, rel=1e-6, actions="box")
    assert len({info["slot"] for *_, info in steps}) < SPARSE.n_slots - 3
    if name != "equal-share":
        assert_same_episodes(name, *ids)


@pytest.mark.parametrize("name", WITH_OFFLOADING)
def test_each_built_in_plays_the_same_episodes_by_task_with_offloading(name):
    assert_same_episodes(name, OFFLOAD, "AegisOffload-v0", "AegisOffloadTasks-v0")


def test_an_expert_remembers_the_slots_that_had_nothing_to_decide():
    env = gym.make("AegisEdgeTasks-v0", scenario=SPARSE)
    seed = next(k for k in range(99) if env.reset(seed=k) and env.step(0)[4]["slot"] > 1)
    by_slot, seen = gym.make("AegisEdge-v0", scenario=SPARSE), []
    steps, _ = rollout(by_slot, acting(make_policy("planner", by_slot)), seed)
    expert = make_policy("planner", env)
    decide = expert.policy.decide
    expert.policy.decide = lambda batch, memory: seen.append(batch[0]) or decide(batch, memory)
    last_slot = rollout(env, acting(expert), seed)[0][-1][3]["slot"]
    assert np.array_equal(seen, [step[0] for step in steps[: last_slot + 1]])


@pytest.mark.filterwarnings("ignore:seeds from")
@pytest.mark.parametrize("native", [True, False])
def test_an_expert_plays_a_batch_across_resets(native):
    def single():
        return Monitor(gym.make("AegisOffloadTasks-v0", scenario=OFFLOAD))

    envs = (
        make_vec_env(2, OFFLOAD, env_id="AegisOffloadTasks-v0")
        if native
        else DummyVecEnv([single] * 2)
    )
    envs.seed(5)
    found, _ = evaluate_policy(make_policy("lookahead", envs), envs, 4, return_episode_rewards=True)
    env, expected = gym.make("AegisOffload-v0", scenario=OFFLOAD), []
    for seed in (5, None, 6, None):
        expected.append(metrics_of(env, acting(make_policy("lookahead", env)), seed)["return"])
    assert sorted(found) == pytest.approx(sorted(expected), rel=1e-6)


def test_an_expert_waits_while_a_gymnasium_batch_resets():
    envs = gym.make_vec("AegisEdgeTasks-v0", 2, **SMALL)
    expert, (seen, _), returns = make_policy("aegis", envs), envs.reset(seed=0), {}
    while len(returns) < 2:
        seen, _, _, truncated, infos = envs.step(expert.predict(seen)[0])
        for env in np.flatnonzero(truncated):
            returns.setdefault(env, infos["metrics"]["return"][env])
    assert [returns[0], returns[1]] == evaluate(["aegis"], scenario=SMALL, seeds=2)[
        "return"
    ].tolist()


def test_with_more_servers_than_are_shown_it_warns_and_chooses_among_those():
    scenario = OFFLOAD.replace(servers={"count": 6})
    env = gym.make("AegisOffloadTasks-v0", scenario=scenario)
    with pytest.warns(UserWarning, match="only 3 of the 6 servers"):
        found = metrics_of(env, acting(make_policy("aegis-priced", env)))["return"]
    expected = evaluate(["aegis-priced"], scenario=scenario, seeds=1)["return"][0]
    assert found == pytest.approx(expected, rel=0.03)


def test_an_expert_refuses_what_it_cannot_answer():
    env = gym.make("AegisEdgeTasks-v0", **SMALL)
    expert = make_policy("aegis", env)
    with pytest.raises(ValueError, match="reset the expert's environment"):
        expert.predict(np.zeros(58))
    first, _ = env.reset(seed=0)
    env.step(0)
    with pytest.raises(ValueError, match="latest observation"):
        expert.predict(first)
    seen, _ = env.reset(options={"scenario": {"budget": {"eta": 0.1}}})
    with pytest.raises(ValueError, match="another scenario"):
        expert.predict(seen)
    with pytest.raises(ValueError, match="continuous shares"):
        make_policy("equal-share", env)


@pytest.mark.filterwarnings("ignore:seeds from")
@pytest.mark.parametrize(
    ("policy", "env_id", "scenario"),
    [
        ("lookahead", "AegisOffloadTasks-v0", OFFLOAD),
        ("equal-share", "AegisEdgeTasks-v0", Scenario(**SMALL)),
        ("mine.py:make", "AegisEdgeTasks-v0", Scenario(**SMALL)),
    ],
    ids=["lookahead", "equal-share", "own"],
)
def test_a_data_set_on_a_task_id_replays_the_evaluations_episode(
    workdir, monkeypatch, policy, env_id, scenario
):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "data"))
    (workdir / "s.json").write_text(scenario.model_dump_json())
    (workdir / "mine.py").write_text("make = lambda env: lambda _: env.action_space.sample()")
    words = f"--policy {policy} --scenario s.json --episodes 1 --env-id {env_id} --dataset a-v0"
    record.main(words.split())
    dataset = minari.load_dataset("a-v0")
    env, (episode,) = dataset.recover_environment(), dataset
    seen = [env.reset(seed=2_000_000)[0], *(env.step(one)[0] for one in episode.actions)]
    assert env.spec.id == env_id
    assert np.array_equal(seen, episode.observations)
    expected = evaluate([policy], scenario=scenario, first_seed=2_000_000, seeds=1)["return"][0]
    assert episode.rewards.sum() == pytest.approx(expected)
    assert expected > 0
