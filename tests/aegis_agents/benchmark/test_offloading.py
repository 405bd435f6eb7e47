"""Policies, the bound and the evaluation with offloading."""

import itertools
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import reference_offloading
from helpers import SMALL, TRAINING_SEED, acting, make_offload, metrics_of, rollout, small_offload

from aegis_agents import Agent, env_kwargs, evaluate, make_policy, train
from aegis_agents.commands.evaluate import main
from aegis_agents.policy import NotApplicableError
from aegis_gym import Scenario, decode_observation, options
from aegis_gym.multiagent import parallel_env

SCENARIO = small_offload()
APPLYING = [
    *("aegis", "aegis-fixed-refill", "aegis-no-budget", "lyapunov-dpp", "random"),
    *("lookahead", "aegis-priced", "offload-ppo", "local-only", "offload-only", "nearest-server"),
]


@pytest.mark.parametrize("name", APPLYING)
def test_each_policy_keeps_to_its_places_and_needs_no_repair(name):
    env = make_offload(scenario=SCENARIO, **env_kwargs(name))
    steps, _ = rollout(env, acting(make_policy(name, env)))
    place, variant = (np.array([s[3][key] for s in steps]) for key in ("place", "variant"))
    assert place.any()
    assert name == "random" or not any(step[3]["repairs"] for step in steps)
    assert (place == 1).any() == (
        name not in ("offload-only", "nearest-server")
    ) or name == "random"
    assert (place > 1).any() == (name != "local-only")
    if name == "nearest-server":
        strongest = decode_observation([step[0] for step in steps], SCENARIO).gain.argmax(axis=2)
        assert np.array_equal(place[place > 0], 2 + strongest[place > 0])
        assert not variant.any()


def test_equal_share_splits_each_server_on_the_levels():
    scenario = small_offload(capacity={"compute_hz": (25e9, 60e9, 9e9)}, enforce_budget=False)
    env = make_offload(scenario=scenario)
    steps, _ = rollout(env, acting(make_policy("equal-share", env)))
    levels = scenario.capacity.bandwidth_levels_hz, scenario.capacity.compute_levels_hz
    for observation, action, _, _ in steps:
        seen = decode_observation(observation, scenario)
        nearest = np.where(seen.active, seen.gain.argmax(axis=1), -1)
        table = options(observation, scenario)
        for user, (server, asked) in enumerate(zip(nearest, action.reshape(-1, 4), strict=True)):
            if server < 0:
                assert not asked.any()
                continue
            shares_hz = np.array([8e6, (25e9, 60e9, 9e9)[server]]) / np.sum(nearest == server)
            i, j = (
                max(sum(hz <= share_hz for hz in some) - 1, 0)
                for some, share_hz in zip(levels, shares_hz, strict=True)
            )
            delays_s = table.delay_s[user, 4:].reshape(3, 3, 6, 6)[server, :, i, j]
            on_time = np.flatnonzero(delays_s <= seen.deadline_s[user])  # By falling accuracy.
            variant = on_time[0] if on_time.size else delays_s.argmin()
            assert asked.tolist() == [2 + server, variant, i, j]
    (row,) = evaluate(["equal-share"], scenario=scenario, seeds=1).to_dict("records")
    assert row["return"] == pytest.approx(steps[-1][3]["metrics"]["return"])
    with pytest.warns(UserWarning, match="'enforce_budget': False, 'allocation': 'levels'"):
        make_policy("equal-share", make_offload())


@pytest.mark.parametrize(
    "name", ["slo-edge", "planner", "ppo", "lookahead-safe", "aegis-exact", "ceiling"]
)
def test_a_policy_that_does_not_apply_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name}: .*(one server|backlog)"):
        evaluate([name], scenario=SCENARIO, seeds=1)


def test_the_best_episode_by_enumeration_lies_under_the_bound():
    """With processes the bound takes true outcomes, so it holds on every seed."""
    scenario = Scenario(
        n_users=2,
        n_slots=2,
        stress=None,
        tasks={"user_activity": 1},
        servers={"count": 2, "backlog": True},
        device={"compute_hz": (3e8, 2e9)},
        reward={"energy_price_per_j": 0.25},
        budget={"maximum": 0.45},
        capacity={
            "bandwidth_hz": 7e6,
            "compute_hz": 2e10,
            "bandwidth_levels_hz": [6e6],
            "compute_levels_hz": [5e9, 15e9],
        },
        channel={"process": lambda rng, _: 10 ** rng.uniform(-12, -10, (3, 2, 2))},
        load={"process": lambda rng, _: rng.uniform(2e9, 9e9, (3, 2))},
    )
    own = [(0, 0, 0, 0), (1, 0, 0, 0), *((place, 0, 0, j) for place in (2, 3) for j in (0, 1))]
    joint = [first + second for first, second in itertools.product(own, repeat=2)]
    env, best = make_offload(scenario=scenario), []
    for seed in range(5):
        env.reset(seed=seed)
        episodes = (
            reference_offloading.episode(scenario, env.unwrapped.world, actions)
            for actions in itertools.product(joint, repeat=2)
        )
        best.append(max(sum(slot["reward"] for slot in slots) for slots in episodes))
    bounds = evaluate(["bound"], scenario=scenario, seeds=5)["return"]
    assert (bounds >= np.array(best) - 1e-9).all()
    assert bounds.sum() < 1.3 * sum(best)


@pytest.mark.renders
def test_the_default_command_reports_places_energy_and_backlog(workdir, capsys):
    (workdir / "s.json").write_text(SCENARIO.model_dump_json())
    main(["--scenario", "s.json", "--seeds", "3", "--out", "out", "--log-tasks"])
    printed = capsys.readouterr()
    assert "Energy (J)" in printed.out
    assert "leaving out slo-edge" in printed.err
    episodes, tasks = (pd.read_csv(f"out/{name}") for name in ("episodes.csv", "tasks.csv.gz"))
    assert list(episodes["policy"].unique()) == [*APPLYING, "bound"]
    means = episodes.groupby("policy")["return"].mean()
    assert means["bound"] > means["aegis-priced"] > means["aegis"] > means["local-only"]

    env = make_offload(scenario=SCENARIO)
    infos = [step[3] for step in rollout(env, acting(make_policy("aegis", env)))[0]]
    row, tasks = episodes.iloc[0], tasks.query("policy == 'aegis' and seed == 0")
    place, energy_j = (np.array([info[key] for info in infos]) for key in ("place", "energy_j"))
    assert row["energy_per_task_j"] == pytest.approx(energy_j.sum() / np.count_nonzero(place))
    assert row["backlog_s"] == pytest.approx(np.mean([i["backlog_cycles"] for i in infos]) / 25e9)
    assert row["accuracy"] == pytest.approx(tasks["accuracy"].mean())
    shares = ["share_rejected", "share_device", *(f"share_server_{k}" for k in range(3))]
    assert row[shares].tolist() == pytest.approx(
        np.bincount(tasks["place"], minlength=5) / len(tasks)
    )
    earned = tasks["weight"] * tasks["accuracy"] * (tasks["outcome"] == "on time")
    assert row["return"] == pytest.approx(earned.sum() - 0.25 * tasks["energy_j"].sum())
    assert "share_server_2_mean" in pd.read_csv("out/tables/offloading.csv")
    assert "slot_backlog_s" in json.loads((workdir / "out/journal.jsonl").read_text().split()[0])


@pytest.mark.parametrize("scenario", [SCENARIO, Scenario(**SMALL)], ids=["offload", "paper"])
@pytest.mark.parametrize("env_id", ["AegisOffload-v0", "AegisOffloadTasks-v0"])
def test_a_zip_scores_as_in_its_own_loop(env_id, scenario, workdir):
    from stable_baselines3 import PPO

    env = gym.make(env_id, scenario=scenario)
    model = PPO("MlpPolicy", env, seed=2 * TRAINING_SEED + 1)
    model.policy.action_net.weight.data *= 100
    last_values = np.cumsum(env.action_space.nvec) - 1
    model.policy.action_net.bias.data[
        [2, *last_values[1::4], *last_values[2::4] - 2, *last_values[3::4]]
    ] += 3
    model.save("mine.zip")
    own = [
        metrics_of(env, lambda seen: model.predict(seen, deterministic=True)[0], k) for k in (0, 1)
    ]
    expected = [metrics["return"] for metrics in own]
    found = evaluate({"zip": "mine.zip", "live": model}, scenario=scenario, seeds=2)
    assert found["return"].tolist() == pytest.approx(2 * expected)
    assert any(expected)
    with pytest.raises(ValueError, match="was built for"):
        evaluate(["mine.zip"], scenario=SCENARIO.replace(capacity={"compute_levels_hz": [2e9]}))


def test_the_mean_delay_leaves_out_tasks_that_were_sent_into_the_outage():
    scenario = SCENARIO.replace(enforce_budget=False, outage={"server": 0})
    env, action = make_offload(scenario=scenario), np.tile([2, 2, 0, 0], 9)
    delays_s = np.array([step[3]["delay_s"] for step in rollout(env, lambda _: action)[0]])
    assert np.isinf(delays_s).any()
    found = evaluate([Agent(lambda _: action)], scenario=scenario, seeds=1)["delay_mean_s"][0]
    assert found == pytest.approx(delays_s[(delays_s > 0) & np.isfinite(delays_s)].mean())


def test_functions_and_a_shared_policy_need_no_glue():
    agents = parallel_env(SCENARIO)

    class Shared:
        observation_space, action_space = (
            agents.observation_space("user_0"),
            agents.action_space("user_0"),
        )

        def predict(self, views, **_):
            return np.tile([1, 2, 0, 0], (len(views), 1)), None

    policies = {
        "slots": Agent(lambda _: np.tile([1, 2, 0, 0], 9)),
        "tasks": Agent(lambda _: [1, 2, 0, 0], env_id="AegisOffloadTasks-v0"),
        "factory": lambda env: lambda _: np.tile([1, 2, 0, 0], env.action_space.shape[0] // 4),
        "shared": Shared(),
    }
    returns = evaluate(policies, scenario=SCENARIO, seeds=1)["return"]
    assert returns.tolist() == pytest.approx([returns[0]] * 4)
    assert returns[0] > 0


def test_an_agent_is_trained_on_it_and_runs_with_more_servers(workdir):
    options = {"scenario": SCENARIO, "steps": 64, "hyperparameters": {"num_envs": 2, "n_steps": 32}}
    folder = train("tasks-ppo", **options)
    larger = SCENARIO.replace(n_users=20, servers={"count": 5})
    assert evaluate([folder], scenario=[SCENARIO, larger], seeds=1)["ar"].notna().sum() == 2
    with pytest.raises(ValueError, match="tasks-ppo"):
        train("ppo", scenario=SCENARIO, steps=64)


def test_offload_ppo_is_left_out_where_its_spaces_do_not_fit():
    scenario = SCENARIO.replace(n_slots=2, capacity={"compute_levels_hz": [2e9, 4e9]})
    with pytest.raises(NotApplicableError, match=r"offload-ppo: it was built for \(6, 6\) levels"):
        make_policy("offload-ppo", scenario)


def test_offload_ppo_learns_from_the_expert_and_resumes_without_it(workdir, monkeypatch):
    monkeypatch.setattr("aegis_agents.learned.training.validation.VALIDATION_EPISODES", 4)
    scenario = small_offload(capacity={"compute_hz": 6e10}, n_users=20)
    settings = {"expert_steps": 3000, "expert_epochs": 12, "width": 64}
    settings |= {"num_envs": 2, "n_steps": 32, "batch_size": 32}
    options = {"scenario": scenario, "hyperparameters": settings, "resume": True}
    folder = train("offload-ppo", steps=64, **options)
    assert pd.read_csv(folder / "log.csv")["score"][0] > -0.15
    monkeypatch.delattr("aegis_agents.learned.algorithms.sb3_learner.imitate")
    train("offload-ppo", steps=128, **options)
    assert pd.read_csv(folder / "updates.csv")["time/total_timesteps"].tolist() == [64, 128]
    with pytest.raises(ValueError, match="needs a scenario with offloading"):
        train("offload-ppo", scenario=SMALL)


def test_lookahead_is_trained_with_offloading_and_plays_without_it(workdir, monkeypatch):
    monkeypatch.setattr("aegis_agents.learned.training.validation.VALIDATION_EPISODES", 4)
    folder = train("lookahead", scenario=SCENARIO, steps=28, hyperparameters={"n_epochs": 100})
    assert pd.read_csv(folder / "log.csv")["score"].iloc[-1] > 0
    assert evaluate([folder], scenario=SMALL, seeds=1)["return"][0] > 0
