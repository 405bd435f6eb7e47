"""evaluate.py and `evaluate`: agents of every kind, result folders, and long runs."""

import json
import signal
import socket
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, TRAINING_SEED, acting, make, play, python, rollout, wait_until

from aegis_agents import PriceActions, evaluate, make_policy
from aegis_agents.catalogue import BUILT_IN
from aegis_agents.commands.evaluate import main
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.wrappers import LevelActions, NamedObservation

SMALL = {"n_users": 4, "n_slots": 12, "stress": {"start_slot": 5, "duration_slots": 4}}
AGENT = """
import os, pathlib, time
import numpy as np

def make(env):
    level, size = float(pathlib.Path("weights.txt").read_text()), env.action_space.shape
    def act(observation):
        time.sleep(float(os.environ.get("PAUSE", 0)))
        return np.random.uniform(level, 1, size)
    return act
"""


@pytest.fixture
def study(workdir):
    """The arguments of a small study with a stochastic agent that loads a file of weights."""
    (workdir / "s.json").write_text(json.dumps(SMALL))
    (workdir / "mine.py").write_text(AGENT)
    (workdir / "weights.txt").write_text("-0.5")
    return ["--scenario", "s.json", "--policies", "aegis", "random", "--agents", "mine.py:make"]


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("aegis_agents.report.page.write_report", lambda folder, results: folder)


def fails(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_the_default_command(workdir):
    done = python(ROOT / "evaluate.py", "--seeds", 2, cwd=workdir)
    (folder,) = (workdir / "results").iterdir()
    episodes, run = (
        pd.read_csv(folder / "episodes.csv"),
        json.loads((folder / "run.json").read_text()),
    )
    assert list(episodes) == ["policy", "n_users", "resources", "seed", *METRICS]
    assert list(episodes["policy"].unique()) == list(BUILT_IN)
    assert (run["format_version"], run["scenario"]["n_users"], run["arguments"]["seeds"]) == (
        1,
        40,
        2,
    )
    assert run["versions"]["numpy"] == np.__version__
    row = episodes.query("policy == 'lyapunov-dpp' and seed == 1").iloc[0]
    assert dict(row[list(METRICS)]) == pytest.approx(play("lyapunov-dpp", 1)[1][-1][3]["metrics"])
    assert max(map(len, done.stdout.splitlines())) <= 80
    order = [
        done.stdout.index(text)
        for text in ("Keep the", "planner", "Ignore the", "slo-edge", "Bound")
    ]
    assert order == sorted(order)
    assert f"{episodes['return'][:2].mean():.0f} ±" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policies", "agis"], "did you mean aegis?"),
        (["--seeds", 0], "number of seeds must be"),
        (["--first-seed", -1], "first seed must be"),
        (["--users", 0], "n_users = 0"),
        (["--policies", "aegis", "--jobs", 0], "jobs must be"),
        (["--scenario", "none.toml"], "none.toml: cannot be read"),
        (["--policies", "aegis", "--agents", "none.zip"], "none.zip cannot be loaded"),
        (["--policies", "aegis", "--agents", "nowhere:make"], "No module named 'nowhere'"),
        (["--policies", "aegis", "--agents", "math:pi"], "factory(env) raised TypeError"),
        (["--policies", "aegis", "--agents", "builtins:str"], "a policy is an object with predict"),
        (["--policies", "planner", "--users", 900, "--resources", "scaled"], "its limit is"),
        (["--redraw", "."], "not a result folder"),
    ],
)
def test_bad_input_gets_one_clear_message(workdir, capsys, arguments, message):
    assert message in fails(capsys, *arguments)


def test_the_default_list_leaves_out_what_is_too_large():
    with pytest.warns(UserWarning, match="leaving out (aegis-exact|planner|ceiling)"):
        episodes = evaluate(scenario={"n_slots": 1}, users=500, resources="scaled", seeds=1)
    assert len(episodes) == len(BUILT_IN) - 3


def own_return(model, env, seed, normalise=lambda seen: seen, **masks):
    def act(seen):
        given = {key: value() for key, value in masks.items()}
        return model.predict(normalise(seen), deterministic=True, **given)[0]

    return rollout(env, act, seed)[0][-1][3]["metrics"]


def lively(model):
    """Large random weights, so that the untrained agent's actions depend on what it sees."""
    import torch

    with torch.no_grad():
        for name, weights in model.policy.named_parameters():
            if "log_std" not in name:
                weights.normal_(0, 0.3, generator=torch.Generator().manual_seed(1))
    return model


def assert_plays_as(source, expected):
    (row,) = evaluate([source], scenario=SMALL, seeds=1, first_seed=3).to_dict("records")
    assert {key: row[key] for key in METRICS} == pytest.approx(expected, nan_ok=True)
    assert expected["ar"] > 0


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [
        *[(name, lambda env: env) for name in ("PPO", "A2C", "SAC", "TD3")],
        ("PPO", NamedObservation),
        ("PPO", LevelActions),
        ("PPO", PriceActions),
        ("DQN", lambda env: PriceActions(env, discrete=True)),
    ],
)
def test_a_zip_plays_as_it_does_in_its_own_script(workdir, algorithm, wrap):
    import stable_baselines3 as sb3

    env = wrap(make(**SMALL))
    sizes = {"n_steps": 8, "batch_size": 8} if algorithm == "PPO" else {}
    sizes = {"buffer_size": 100} if algorithm in ("SAC", "TD3", "DQN") else sizes
    policy = "MultiInputPolicy" if wrap is NamedObservation else "MlpPolicy"
    model = lively(getattr(sb3, algorithm)(policy, env, seed=TRAINING_SEED, **sizes).learn(8))
    model.save("model.zip")
    assert_plays_as("model.zip", own_return(model, env, 3))
    assert_plays_as(model, own_return(model, env, 3))
    if wrap is not PriceActions and algorithm != "DQN":
        with pytest.raises(ValueError, match="built for 4 users, but the scenario has 40"):
            evaluate(["model.zip"])


def test_maskable_ppo_trains_and_is_evaluated_with_its_masks(workdir):
    from sb3_contrib import MaskablePPO

    env = LevelActions(NamedObservation(make(**SMALL)))
    model = MaskablePPO("MultiInputPolicy", env, n_steps=16, batch_size=16, seed=TRAINING_SEED)
    lively(model.learn(32)).save("masked.zip")
    assert_plays_as("masked.zip", own_return(model, env, 3, action_masks=env.action_masks))


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_vecnormalize_is_used_and_never_silently_missed(workdir, algorithm):
    import stable_baselines3 as sb3
    from stable_baselines3.common.vec_env import VecNormalize

    from aegis_agents import make_vec_env

    envs = VecNormalize(make_vec_env(2, **SMALL))
    sizes = {"n_steps": 8, "batch_size": 8} if algorithm == "PPO" else {"buffer_size": 100}
    model = lively(
        getattr(sb3, algorithm)("MlpPolicy", envs, seed=TRAINING_SEED, **sizes).learn(32)
    )
    model.save("model.zip")
    expected = own_return(model, make(**SMALL), 3, envs.normalize_obs)
    assert expected != own_return(model, make(**SMALL), 3)
    with pytest.raises(ValueError, match="trained on normalised observations"):
        evaluate(["model.zip"], scenario=SMALL)
    envs.save("stats.pkl")
    assert_plays_as("model.zip+stats.pkl", expected)
    assert_plays_as(model, expected)
    envs.save("vec_normalize.pkl")
    with pytest.warns(UserWarning, match="with vec_normalize.pkl"):
        assert_plays_as("model", expected)


def test_policy_objects_run_under_their_own_rules():
    env = make(enforce_budget=False, **SMALL)
    policy = make_policy("slo-edge", env)
    assert_plays_as(policy, rollout(env, acting(policy), 3)[0][-1][3]["metrics"])
    with pytest.raises(ValueError, match=r"another scenario \(resources was fixed, now scaled"):
        evaluate([policy], scenario=SMALL, resources="scaled")


def test_factories_in_files_of_one_name_are_two_agents(workdir):
    for folder, entry in (("yes", 1), ("no", -1)):
        (workdir / folder).mkdir()
        (workdir / folder / "agent.py").write_text(f"make = lambda env: lambda _: [{entry}] * 8")
    (workdir / "an_importable_agent.py").write_text("make = lambda env: lambda _: [0] * 8")
    sources = ["yes/agent.py:make", "no/agent.py:make", "an_importable_agent:make"]
    episodes = evaluate(sources, scenario=SMALL, seeds=1)
    assert episodes["policy"].tolist() == sources
    assert (episodes["return"] > 0).tolist() == [True, False, True]


def test_an_agent_that_cannot_be_pickled_is_played_here():
    class Locked:
        lock = threading.Lock()

        def predict(self, observation):
            return np.ones(8), None

    expected = rollout(make(**SMALL), lambda _: np.ones(8), 1)[0][-1][3]["metrics"]["return"]
    assert evaluate([Locked()], scenario=SMALL, seeds=2, jobs=2)["return"][1] == expected


def test_a_factorys_environment_is_not_the_one_that_is_played():
    def peeking(env):
        return lambda observation: env.unwrapped.world.gain[1].repeat(2)

    with pytest.warns(UserWarning, match="peeking failed.*call reset"):
        assert evaluate([peeking], scenario=SMALL, seeds=1).empty


def test_an_agent_that_raises_is_named_and_the_rest_is_kept(study, workdir, capsys):
    first = make(**SMALL).reset(seed=1)[0][5]
    (workdir / "mine.py").write_text(
        f"def make(env):\n    return lambda seen: [1 / bool(seen[5] != {float(first)!r})] * 8"
    )
    with pytest.raises(SystemExit) as stop:
        main([*study, "--seeds", "3", "--out", "out"])
    printed = capsys.readouterr()
    assert stop.value.code == 1
    assert "mine.py:make failed on seed 1 (4 users, fixed): ZeroDivisionError" in printed.err
    assert "finished only 2 of 3 seeds" in " ".join(printed.out.split())
    assert len(pd.read_csv("out/episodes.csv")) == 8
    assert "ZeroDivisionError" in (workdir / "out/report.html").read_text()


def test_a_folder_never_takes_another_run(study, workdir, capsys, no_report):
    main([*study, "--seeds", "2", "--out", "out"])
    before = {path: path.read_bytes() for path in (workdir / "out").glob("*.*")}
    assert "seeds.count was 2, now 3" in fails(capsys, *study, "--seeds", 3, "--out", "out")
    (workdir / "weights.txt").write_text("-0.4")
    assert "mine.py:make.fingerprint" in fails(capsys, *study, "--seeds", 2, "--out", "out")
    assert "holds other files" in fails(capsys, *study, "--out", ".")
    assert {path: path.read_bytes() for path in before} == before


def test_changed_trace_data_is_another_run(workdir, no_report):
    scenario = SMALL | {"load": {"trace": {"files": "cpu.txt", "period_s": 1}}}
    (workdir / "cpu.txt").write_text("20\n" * 20)
    evaluate(["aegis"], scenario=scenario, seeds=1, out="out")
    (workdir / "cpu.txt").write_text("21\n" * 20)
    with pytest.raises(ValueError, match="scenario_data"):
        evaluate(["aegis"], scenario=scenario, seeds=1, out="out")


def journal_lines(folder):
    path = folder / "journal.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def start(*arguments, cwd, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=cwd, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize(("stop", "jobs"), [("SIGINT", 2), ("SIGKILL", 1)])
def test_a_stopped_run_goes_on_to_the_same_episodes(
    study, workdir, monkeypatch, no_report, stop, jobs
):
    import os

    study += ["--seeds", "30"]
    main([*study, "--jobs", "1", "--out", "whole"])
    monkeypatch.setenv("PAUSE", "0.02")
    running = start(ROOT / "evaluate.py", *study, "--jobs", jobs, "--out", "out", cwd=workdir)
    wait_until(lambda: journal_lines(workdir / "out") > 60)
    os.killpg(running.pid, getattr(signal, stop))
    errors = running.communicate(timeout=60)[1]
    assert "Traceback" not in errors
    assert stop == "SIGKILL" or (running.returncode == 130 and "Interrupted" in errors)
    kept = (workdir / "out/journal.jsonl").read_bytes()[:-20]  # As if cut in mid-line.
    (workdir / "out/journal.jsonl").write_bytes(kept)
    assert kept.count(b"\n") < 90
    monkeypatch.delenv("PAUSE")
    main([*study, "--jobs", "1", "--out", "out"])
    assert (workdir / "out/journal.jsonl").read_bytes().startswith(kept)
    assert journal_lines(workdir / "out") == 91
    assert (workdir / "out/episodes.csv").read_bytes() == (
        workdir / "whole/episodes.csv"
    ).read_bytes()


def test_a_cluster_that_loses_a_worker_gives_the_same_episodes(
    study, workdir, tmp_path_factory, monkeypatch, no_report
):
    from distributed import Client

    (workdir / "cpu.txt").write_text("\n".join(map(str, range(10, 60))))
    (workdir / "s.json").write_text(
        json.dumps(SMALL | {"load": {"trace": {"files": "cpu.txt", "period_s": 1}}})
    )
    study += ["--seeds", "30"]
    main([*study, "--jobs", "1", "--out", "local"])
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    address, elsewhere = f"tcp://127.0.0.1:{port}", tmp_path_factory.mktemp("workers")
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    monkeypatch.setenv("PAUSE", "0.01")
    processes = [
        start("-m", "distributed.cli.dask_scheduler", "--port", port, *loopback, cwd=elsewhere)
    ]
    worker = [
        "-m",
        "distributed.cli.dask_worker",
        address,
        "--nthreads",
        1,
        "--no-nanny",
        *loopback,
    ]
    processes += [start(*worker, cwd=elsewhere) for _ in range(2)]
    monkeypatch.delenv("PAUSE")
    killed_at = []

    def interfere():
        wait_until(lambda: (workdir / "remote/run.json").exists())
        for name in ("mine.py", "weights.txt", "cpu.txt", "s.json"):
            (workdir / name).unlink()
        wait_until(lambda: journal_lines(workdir / "remote") >= 10)
        processes[1].kill()
        killed_at.append(journal_lines(workdir / "remote"))

    try:
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        threading.Thread(target=interfere, daemon=True).start()
        main([*study, "--cluster", address, "--out", "remote"])
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert killed_at[0] < 90
    assert (workdir / "remote/episodes.csv").read_bytes() == (
        workdir / "local/episodes.csv"
    ).read_bytes()
