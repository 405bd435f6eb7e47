"""train.py, the equivariant network, stored agents and the shipped ones."""

import json
import pickle
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, TRAINING_SEED, acting, make, make_tasks, metrics_of, play, wait_until

import aegis_agents
from aegis_agents import evaluate, make_policy
from aegis_agents.catalogue import SHIPPED
from aegis_agents.commands import evaluate as evaluate_command
from aegis_agents.commands.train import main
from aegis_agents.learned.algorithms.rollouts import advantages_of
from aegis_agents.learned.algorithms.training_env import TrainingEnv
from aegis_agents.learned.training import rounds
from aegis_agents.learned.training.plan import Plan
from aegis_agents.learned.views.user_rows import CAN_ACT, RowView
from aegis_gym import Scenario

TINY = {"n_users": 5, "n_slots": 6, "stress": {"start_slot": 3, "duration_slots": 2}}


@pytest.fixture
def train(workdir, monkeypatch):
    (workdir / "tiny.json").write_text(json.dumps(TINY))
    monkeypatch.setattr(rounds, "ROUNDS", 3)
    return lambda *arguments: main(list(map(str, arguments)))


def weights(folder):
    (path,) = folder.glob("*.safetensors")
    return path.read_bytes()


def test_the_network_is_equivariant_and_leaves_idle_users_out():
    scenario = Scenario(n_users=12)
    policy, order = make_policy("ppo", scenario), np.random.default_rng(0).permutation(12)
    observation = play("aegis", n_users=12, n_slots=9)[1][-1][0]
    shuffled = observation.copy()
    shuffled[:-3] = observation[:-3].reshape(len(order), -1)[order].ravel()
    action = policy.predict(observation)[0].reshape(12, 2)
    assert len(np.unique(action, axis=0)) > 2
    assert np.array_equal(policy.predict(shuffled)[0].reshape(12, 2), action[order])

    network, seen = policy._network, torch.from_numpy(RowView(scenario).observe(observation[None]))
    idle = seen[..., CAN_ACT] == 0
    choices, value, log_prob = network(seen)
    assert idle.any()
    assert not choices[idle].any()
    padded = torch.nn.functional.pad(seen, (0, 0, 0, 5))
    other_choices = torch.nn.functional.pad(choices.masked_fill(idle, 7), (0, 5), value=3)
    expected = value, log_prob, network.evaluate_actions(seen, choices)[2]
    torch.testing.assert_close(network.evaluate_actions(padded, other_choices), expected)


@pytest.mark.parametrize("kind", ["ppo", "ppo-prices"])
@pytest.mark.renders
def test_the_stored_agent_is_the_one_that_validated_best(train, workdir, kind):
    (workdir / "short.json").write_text(
        '{"n_slots": 30, "stress": {"start_slot": 11, "duration_slots": 10}}'
    )
    train("--agent", kind, "--scenario", "short.json", "--steps", 7200, "--out", "run")
    log = pd.read_csv("run/log.csv")
    assert log["score"].nunique() > 1
    record = json.loads((workdir / "run/agent.json").read_text())
    assert record["validation"]["score"] == pytest.approx(log["score"].max())
    with pytest.warns(UserWarning, match="for training and tuning"):
        again = evaluate(["run"], scenario="short.json", first_seed=TRAINING_SEED, seeds=60)
    assert again["return"].mean() == pytest.approx(record["validation"]["return"], rel=2e-3)
    assert (workdir / "run/curve.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        ("ppo-stock", 10),
        ("sac", 120),
        ("dqn", 150),
        ("tasks-ppo", 10),
        ("tasks-dqn", 150),
        ("tasks-sac", 150),
    ],
)
def test_stock_agents_train_resume_and_print_a_command_that_works(
    train, workdir, capsys, monkeypatch, no_report, kind, steps
):
    monkeypatch.setattr(sys, "argv", ["aegis-train"])
    arguments = ["--agent", kind, "--scenario", "tiny.json", "--out", "my run", "--tensorboard"]
    train(*arguments, "--steps", steps)
    train(*arguments, "--steps", steps + 20, "--resume")
    assert pd.read_csv("my run/log.csv")["steps"].iloc[-1] >= steps + 20
    assert list((workdir / "my run/tensorboard").glob("events*"))
    name, *options = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert name == "aegis-evaluate"
    evaluate_command.main([*options, "--policies", "aegis", "--seeds", "2", "--out", "out"])
    assert pd.read_csv("out/episodes.csv")["policy"].tolist() == ["aegis"] * 2 + ["my run"] * 2
    if kind in ("ppo-stock", "sac"):
        with pytest.raises(ValueError, match="built for 5 users, but the scenario has 40"):
            make_policy("my run", make())


@pytest.mark.slow
def test_a_seed_gives_one_result_even_across_a_kill(workdir):
    (workdir / "tiny.json").write_text(json.dumps(TINY))
    arguments = [
        "--scenario",
        "tiny.json",
        "--steps",
        "18000",
        "--seed",
        "4",
        "--set",
        "minibatches=2",
    ]
    command = [sys.executable, ROOT / "train.py", *arguments, "--out", "killed"]
    running = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    log = workdir / "killed/log.csv"
    wait_until(lambda: log.exists() and log.read_text().count("\n") > 2)
    running.kill()
    running.wait()
    assert pd.read_csv(log)["steps"].max() < 18_000
    assert make_policy("killed", make()).predict(make().reset(seed=0)[0])[0].shape == (80,)
    main([*arguments[:2], *arguments[4:], "--out", "killed", "--resume"])
    main([*arguments, "--out", "whole"])
    assert weights(workdir / "killed") == weights(workdir / "whole")
    logs = [pd.read_csv(f"{name}/log.csv").drop(columns="seconds") for name in ("killed", "whole")]
    pd.testing.assert_frame_equal(*logs)


def test_an_existing_run_is_safe(train, workdir, capsys):
    arguments = ["--agent", "dqn", "--scenario", "tiny.json", "--steps", 8]
    train(*arguments)
    train(*arguments, "--seed", 1)
    before = weights(workdir / "runs/dqn-seed0")
    assert before != weights(workdir / "runs/dqn-seed1")
    (workdir / "runs/dqn-seed1/checkpoint.pt").write_bytes(b"cut")
    for more, message in (
        ([], "add --resume"),
        (["--resume", "--cost-weight", 1], "cost_weight was 0.0, now 1.0"),
        (["--resume", "--seed", 1], "checkpoint.pt is damaged"),
        (["--out", "runs"], "holds other files"),
        (["--seed", -1], "--seed must be"),
        (["--resume", "--set", "gamma=0.5"], "hyperparameters.gamma was None, now 0.5"),
        (["--set", "gama=0.5"], "did you mean gamma?"),
        (["--set", "gamma=2"], "less than or equal to 1"),
        (["--set", "gamma"], "NAME=VALUE"),
        (["--from", "ppo"], "ppo is a ppo"),
        (["--device", "abacus", "--out", "new"], "cannot use the device 'abacus'"),
    ):
        with pytest.raises(SystemExit):
            train(*arguments, *more)
        assert message in capsys.readouterr().err
    assert weights(workdir / "runs/dqn-seed0") == before


@pytest.mark.parametrize("kind", ["ppo", "ppo-prices", "tasks-ppo", "lookahead"])
def test_training_never_meets_an_evaluation_seed(train, monkeypatch, kind):
    from gymnasium.utils import seeding

    seeds, original = [], seeding.np_random
    monkeypatch.setattr(
        seeding, "np_random", lambda seed=None: seeds.append(seed) or original(seed)
    )
    train("--agent", kind, "--scenario", "tiny.json", "--steps", 1, "--seed", 0)
    used = {seed for seed in seeds if seed is not None}
    assert min(used) == TRAINING_SEED
    assert max(used) > 2 * TRAINING_SEED


def test_the_cost_weight_takes_admitted_risk_off_the_reward():
    env = TrainingEnv(Plan("ppo-stock", [Scenario()], 1, 0, 3.0, {}, ""), 2)
    env.seed(TRAINING_SEED)
    env.reset()
    single = make()
    single.reset(seed=TRAINING_SEED + 1)
    _, reward, _, _, info = single.step(np.zeros(80))
    assert env.step(np.zeros((2, 80)))[1][1] == pytest.approx((reward - 3 * info["cost"]) / 10)
    env.seed(0)
    with pytest.raises(ValueError, match="evaluation seed"):
        env.reset()


def test_the_shipped_agents_beat_aegis_within_the_budget():
    episodes = evaluate(["aegis", "ppo", "ppo-prices"], users=[40, 100], seeds=3)
    returns = episodes.pivot(index=["n_users", "seed"], columns="policy", values="return")
    assert (returns[["ppo", "ppo-prices"]].min(axis=1) > 1.02 * returns["aegis"]).all()
    assert not episodes["budget_violation"].any()
    sizes = {one.name: sum(f.stat().st_size for f in one.iterdir()) for one in SHIPPED.iterdir()}
    assert sum(sizes.values()) < 1_400_000
    assert sum(sizes.values()) - sizes["offload-ppo"] < 1_000_000


def test_loading_unpickles_nothing_and_keeps_torchs_random_state(monkeypatch):
    make()  # numba's own cache is a pickle; read it first.
    for module, name in (
        (pickle, "load"),
        (pickle, "loads"),
        (pickle, "Unpickler"),
        (torch, "load"),
    ):
        monkeypatch.setattr(module, name, None)
    before = torch.get_rng_state()
    for name in ("ppo", "ppo-prices"):
        assert make_policy(name, Scenario(n_users=7)).scenario.n_users == 7
    assert torch.equal(before, torch.get_rng_state())


def edit(folder, **changes):
    path = folder / "agent.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: edit(folder, format_version=9), "newer than this aegis-gym reads"),
        (lambda folder: edit(folder, kind="dqn"), "not the weights of a dqn"),
        (lambda folder: edit(folder, kind="new"), "unknown kind"),
        (lambda folder: edit(folder, scenario={}), "agent.json is damaged"),
        (lambda folder: (folder / "agent.json").write_text("{"), "agent.json is damaged"),
        (lambda folder: (folder / "agent.json").unlink(), "has no agent.json"),
        (lambda folder: next(folder.glob("w*")).write_bytes(b"x"), "does not match its checksum"),
        (lambda folder: next(folder.glob("w*")).unlink(), "safetensors is missing"),
    ],
)
def test_a_damaged_agent_is_explained(tmp_path, damage, message):
    damage(shutil.copytree(SHIPPED / "ppo", tmp_path / "agent"))
    with pytest.raises(ValueError, match=message):
        make_policy(tmp_path / "agent", make())


@pytest.mark.parametrize("kind", ["ppo", "ppo-prices"])
def test_the_last_update_changes_the_weights(workdir, kind):
    folder = aegis_agents.train(kind, scenario=TINY, steps=1)
    stored = torch.load(folder / "checkpoint.pt")["parameters"]["policy.optimizer"]
    assert stored["state"]
    assert stored["param_groups"][0]["lr"] > 1e-4


@pytest.mark.slow
def test_several_seeds_over_jobs_are_the_runs_of_one_job(train, workdir, capsys, no_report):
    options = ["--agent", "tasks-dqn", "--scenario", "tiny.json", "--steps", 160]
    options += ["--set", "gamma=0.5", "width=8"]
    train(*options, "--seeds", 0, 1, "--jobs", 2, "--out", "both")
    command = capsys.readouterr().out.splitlines()[-1]
    train(*options, "--seed", 1, "--out", "one")
    assert (
        weights(workdir / "one")
        == weights(workdir / "both/seed1")
        != weights(workdir / "both/seed0")
    )
    record = json.loads((workdir / "one/agent.json").read_text())
    assert (record["hyperparameters"]["gamma"], record["hyperparameters"]["width"]) == (0.5, 8)
    assert (workdir / "both/curve.png").exists()
    assert "my-tasks-dqn=both/seed0 my-tasks-dqn=both/seed1" in command
    episodes = evaluate({"Ours": "both/seed*"}, scenario=TINY, seeds=1, out="out")
    assert episodes["run"].tolist() == [0, 1]
    assert len(json.loads((workdir / "out/run.json").read_text())["agents"]["Ours"][1]["log"]) > 1


@pytest.mark.parametrize(("kind", "actions"), [("tasks-ppo", "discrete"), ("tasks-sac", "box")])
def test_a_task_agent_plays_the_same_episode_in_both_forms(workdir, kind, actions):
    folder = aegis_agents.train(kind, scenario=TINY, steps=1, hyperparameters={"num_envs": 8})
    by_task, by_slot = make_tasks(n_slots=9, actions=actions), make(n_slots=9)
    network = make_policy(folder, by_task)
    expected = metrics_of(by_task, lambda seen: network.predict(seen, deterministic=True)[0])
    assert metrics_of(by_slot, acting(make_policy(folder, by_slot))) == pytest.approx(
        expected, nan_ok=True
    )
    assert expected["ar"] > 0


def test_training_can_start_from_stored_weights_in_another_scenario(workdir):
    folder = aegis_agents.train(start_from="ppo", scenario=TINY, steps=1)
    with pytest.warns(UserWarning, match="for training and tuning"):
        shipped = evaluate(["ppo"], scenario=TINY, first_seed=TRAINING_SEED, seeds=60)
    assert pd.read_csv(folder / "log.csv")["return"][0] == pytest.approx(shipped["return"].mean())


@pytest.mark.parametrize("kind", ["ppo-general", "ppo-prices"])
def test_varied_training_meets_new_scenarios(workdir, monkeypatch, kind):
    from aegis_agents.learned.training import plan

    met = []
    original = plan.sample_scenario
    monkeypatch.setattr(
        plan,
        "sample_scenario",
        lambda seed, **kw: met.append(seed) or original(seed, n_slots=60, **kw),
    )
    monkeypatch.setattr("aegis_agents.training.VARIED_IN_VALIDATION", 2)
    monkeypatch.setattr("aegis_agents.learned.training.validation.VALIDATION_EPISODES", 2)
    folder = aegis_agents.train(
        kind, scenario="varied", users=6, steps=1, hyperparameters={"num_envs": 2}
    )
    assert len({seed for seed in met if seed >= 2 * TRAINING_SEED}) >= 3
    assert make_policy(folder, make()).predict(make().reset(seed=0)[0])[0].shape == (80,)


def test_a_log_that_is_open_elsewhere_does_not_end_training(workdir, monkeypatch):
    original = Path.replace

    def replace(path, target):
        if target.name == "log.csv":
            raise PermissionError(13, "in use by another process")
        return original(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.warns(UserWarning, match="log.csv is in use"):
        assert (aegis_agents.train("dqn", scenario=TINY, steps=8) / "agent.json").exists()


def test_commands_are_quoted_for_windows(monkeypatch):
    from aegis_agents.commands.shell import joined

    monkeypatch.setattr(sys, "platform", "win32")
    assert joined(["--agents", r"my runs\a", r"runs\b"]) == r'--agents "my runs\a" runs\b'


def test_resuming_never_lowers_the_target_below_the_progress(train, workdir, capsys):
    options = ["--agent", "tasks-dqn", "--scenario", "tiny.json", "--out", "run"]
    train(*options, "--steps", "1e2")
    before = (workdir / "run/training.json").read_bytes()
    with pytest.raises(SystemExit):
        train(*options, "--steps", 50, "--resume")
    assert "--steps 50 is below the 112 steps" in capsys.readouterr().err
    assert (workdir / "run/training.json").read_bytes() == before
    train(*options, "--steps", 100, "--resume")


def test_a_run_resumes_after_its_source_has_changed_or_gone(train, workdir, capsys):
    source = ["--agent", "tasks-dqn", "--scenario", "tiny.json", "--steps", 16, "--set", "width=8"]
    train(*source, "--out", "source")
    options = ["--from", "source", "--scenario", "tiny.json"]
    train(*options, "--steps", 16)
    shutil.rmtree("source")
    train(*options, "--steps", 32, "--resume")
    train(*source, "--seed", 1, "--out", "source")
    train(*options, "--steps", 48, "--resume")
    assert "goes on from its own checkpoint" in capsys.readouterr().err
    assert pd.read_csv("runs/tasks-dqn-seed0/log.csv")["steps"].iloc[-1] == 48


@pytest.mark.parametrize(
    ("kind", "words", "expected"),
    [
        ("tasks-sac", "ent_coef=auto buffer_size=1e3", {"ent_coef": "auto", "buffer_size": 1000}),
        ("tasks-sac", "ent_coef=auto_0.1 n_envs=8", {"ent_coef": "auto_0.1", "num_envs": 8}),
        (
            "tasks-dqn",
            "gradient_steps=-1 exploration_fraction=0",
            {"gradient_steps": -1, "exploration_fraction": 0},
        ),
        (
            "tasks-ppo-stock",
            "target_kl=None learning_rate=lin_1e-3 n_steps=8.0",
            {"target_kl": None, "learning_rate": 1e-3, "decay": True, "n_steps": 8},
        ),
    ],
)
def test_the_spellings_of_stable_baselines3_and_its_zoo(train, workdir, kind, words, expected):
    train("--agent", kind, "--scenario", "tiny.json", "--steps", "1.3e2", "--set", *words.split())
    record = json.loads((workdir / f"runs/{kind}-seed0/agent.json").read_text())
    assert record["hyperparameters"].items() >= expected.items()


@pytest.mark.parametrize(
    ("kind", "steps", "settings"),
    [("ppo", 3600, {}), ("tasks-ppo", 64, {"num_envs": 2, "n_steps": 32, "batch_size": 32})],
)
def test_every_ppo_logs_its_updates_also_after_a_resume(workdir, kind, steps, settings):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    options = {"scenario": TINY, "hyperparameters": settings, "tensorboard": True, "out": "run"}
    aegis_agents.train(kind, steps=steps, **options)
    first = pd.read_csv("run/updates.csv")
    with (workdir / "run/updates.csv").open("a") as file:  # As a run that was killed leaves it.
        file.write(f"{10 * steps},1,1,1,1,1,1,1,1\n1")
    aegis_agents.train(kind, steps=2 * steps, resume=True, **options)
    log = pd.read_csv("run/updates.csv", index_col="time/total_timesteps")
    assert log.index[: len(first)].tolist() == first["time/total_timesteps"].tolist()
    assert log.index.is_monotonic_increasing
    assert log.index[-1] == pd.read_csv("run/log.csv")["steps"].iloc[-1]
    assert log["train/entropy_loss"].between(-np.log(37), -0.1).all()
    assert log["train/approx_kl"].between(1e-9, 1).all()
    assert log["train/clip_fraction"].between(0, 1).all()
    assert (log["train/explained_variance"] < 1).all()
    events = EventAccumulator("run/tensorboard").Reload().Scalars("train/value_loss")
    assert [event.value for event in events] == pytest.approx(
        log["train/value_loss"].tolist(), rel=1e-4
    )


def test_each_users_advantages_are_a_plain_gae_less_its_pairs():
    rng, gamma, smoothing = np.random.default_rng(0), 0.9, 0.7
    acting = rng.random((9, 2, 3)) < 0.6
    rewards, values = rng.normal(size=(2, *acting.shape)) * acting
    plain = np.zeros(acting.shape)
    for episode, user in np.ndindex(2, 3):
        slots = np.flatnonzero(acting[:, episode, user])
        reward, value = rewards[slots, episode, user], values[slots, episode, user]
        waits = np.append(np.diff(slots), 2)  # The last value stands in for one two slots later.
        errors = reward + gamma**waits * np.append(value[1:], value[-1]) - value
        for k, slot in enumerate(slots):
            weights = gamma ** (slots[k:] - slot) * smoothing ** np.arange(len(slots) - k)
            plain[slot, episode, user] = weights @ errors[k:]
    found, targets = advantages_of(acting, rewards[acting], values[acting], gamma, smoothing)
    np.testing.assert_allclose(found, (plain - plain[:, ::-1])[acting], atol=1e-5)
    np.testing.assert_allclose(targets, (plain + values)[acting], atol=1e-5)
