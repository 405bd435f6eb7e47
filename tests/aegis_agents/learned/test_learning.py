"""train.py, the equivariant network, stored agents and the shipped ones."""

import json
import pickle
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, TRAINING_SEED, make, play, wait_until

from aegis_agents import evaluate, make_policy
from aegis_agents.catalogue import SHIPPED
from aegis_agents.commands import evaluate as evaluate_command
from aegis_agents.commands.train import main
from aegis_agents.learned import training
from aegis_agents.learned.features import CAN_ACT, UserRows
from aegis_agents.learned.training_env import TrainingEnv
from aegis_gym import Scenario
from aegis_gym.encoding.interfaces import Interface
from aegis_gym.encoding.observations import user_rows

TINY = {"n_users": 5, "n_slots": 6, "stress": {"start_slot": 3, "duration_slots": 2}}


@pytest.fixture
def train(workdir, monkeypatch):
    (workdir / "tiny.json").write_text(json.dumps(TINY))
    monkeypatch.setattr(training, "ROUNDS", 3)
    return lambda *arguments: main(list(map(str, arguments)))


def weights(folder):
    (path,) = folder.glob("*.safetensors")
    return path.read_bytes()


def test_the_network_is_equivariant_and_leaves_idle_users_out():
    scenario = Scenario(n_users=12)
    policy, order = make_policy("ppo", scenario), np.random.default_rng(0).permutation(12)
    observation = play("aegis", n_users=12, n_slots=9)[1][-1][0]
    shuffled = observation.copy()
    user_rows(shuffled)[:] = user_rows(observation)[order]
    action = policy.predict(observation)[0].reshape(12, 2)
    assert len(np.unique(action, axis=0)) > 2
    assert np.array_equal(policy.predict(shuffled)[0].reshape(12, 2), action[order])

    network, seen = policy._network, torch.from_numpy(UserRows(scenario).observe(observation[None]))
    idle = seen[..., CAN_ACT] == 0
    choices, value, log_prob = network(seen)
    assert idle.any()
    assert not choices[idle].any()
    padded = torch.nn.functional.pad(seen, (0, 0, 0, 5))
    other_choices = torch.nn.functional.pad(choices.masked_fill(idle, 7), (0, 5), value=3)
    expected = value, log_prob, network.evaluate_actions(seen, choices)[2]
    torch.testing.assert_close(network.evaluate_actions(padded, other_choices), expected)


@pytest.mark.parametrize(
    ("kind", "steps", "gain"), [("ppo", 18_000, 0.15), ("ppo-prices", 21_600, 0.02)]
)
def test_brief_training_improves_the_agent(train, workdir, kind, steps, gain):
    (workdir / "short.json").write_text(
        '{"n_slots": 30, "stress": {"start_slot": 11, "duration_slots": 10}}'
    )
    train("--agent", kind, "--scenario", "short.json", "--steps", steps, "--out", "run")
    log = pd.read_csv("run/log.csv")
    assert log["return"].iloc[-1] - log["return"].iloc[0] > gain * log["aegis_return"][0]
    record = json.loads((workdir / "run/agent.json").read_text())
    assert record["validation"]["score"] == pytest.approx(log["score"].max())
    with pytest.warns(UserWarning, match="for training and tuning"):
        again = evaluate(["run"], scenario="short.json", first_seed=TRAINING_SEED, seeds=60)
    assert again["return"].mean() == pytest.approx(record["validation"]["return"], rel=2e-3)
    assert (workdir / "run/curve.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(("kind", "steps"), [("ppo-stock", 10), ("sac", 120), ("dqn", 150)])
def test_stock_agents_train_resume_and_print_a_command_that_works(
    train, workdir, capsys, monkeypatch, kind, steps
):
    monkeypatch.setattr("aegis_agents.report.page.write_report", lambda folder, results: folder)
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
    if kind != "dqn":
        with pytest.raises(ValueError, match="built for 5 users, but the scenario has 40"):
            make_policy("my run", make())


def test_a_seed_gives_one_result_even_across_a_kill(workdir):
    (workdir / "tiny.json").write_text(json.dumps(TINY))
    arguments = ["--scenario", "tiny.json", "--steps", "18000", "--seed", "4"]
    command = [sys.executable, ROOT / "train.py", *arguments, "--out", "killed"]
    running = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    log = workdir / "killed/log.csv"
    wait_until(lambda: log.exists() and log.read_text().count("\n") > 2)
    running.kill()
    running.wait()
    assert pd.read_csv(log)["steps"].max() < 18_000
    assert make_policy("killed", make()).predict(make().reset(seed=0)[0])[0].shape == (80,)
    main(["--scenario", "tiny.json", "--seed", "4", "--out", "killed", "--resume"])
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
    ):
        with pytest.raises(SystemExit):
            train(*arguments, *more)
        assert message in capsys.readouterr().err
    assert weights(workdir / "runs/dqn-seed0") == before


def test_training_never_meets_an_evaluation_seed(train, monkeypatch):
    from aegis_gym.vector import AegisEdgeVectorEnv

    seeds, original = [], AegisEdgeVectorEnv._seeds
    monkeypatch.setattr(
        AegisEdgeVectorEnv,
        "_seeds",
        lambda *given: seeds.extend(original(*given)) or original(*given),
    )
    train("--agent", "ppo-prices", "--scenario", "tiny.json", "--steps", 1, "--seed", 0)
    used = {seed for seed in seeds if seed is not None}
    assert min(used) == TRAINING_SEED
    assert max(used) > 2 * TRAINING_SEED


def test_the_cost_weight_takes_admitted_risk_off_the_reward():
    env = TrainingEnv([Interface(Scenario())], 2, 1, cost_weight=3)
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
    assert sum(path.stat().st_size for path in SHIPPED.rglob("*.*")) < 1_000_000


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
        (lambda folder: edit(folder, format_version=2), "newer than this aegis-gym reads"),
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
