"""evaluate.py and `evaluate`: agents of every kind, result folders, and long runs."""

import json
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    DEFAULT_POLICIES,
    ROOT,
    SMALL,
    make,
    metrics_of,
    play,
    python,
    wait_until,
)

from aegis_agents import evaluate, make_policy, train
from aegis_agents.benchmark.running.recorder import FURTHER_METRICS
from aegis_agents.commands.evaluate import main
from aegis_gym.simulation.metrics import METRICS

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


def fails(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_the_default_command(workdir):
    done = python(ROOT / "evaluate.py", "--seeds", 2, cwd=workdir, PYTHONIOENCODING="cp866")
    (folder,) = (workdir / "results").iterdir()
    episodes, run = (
        pd.read_csv(folder / "episodes.csv"),
        json.loads((folder / "run.json").read_text()),
    )
    assert list(episodes) == [
        "policy",
        "n_users",
        "resources",
        "seed",
        *METRICS,
        "run",
        *FURTHER_METRICS,
        "tasks",
        "repaired",
    ]
    assert list(episodes["policy"].unique()) == DEFAULT_POLICIES
    assert len(DEFAULT_POLICIES) == 17
    assert (run["format_version"], run["scenario"]["n_users"], run["arguments"]["seeds"]) == (
        10,
        40,
        2,
    )
    assert run["versions"]["numpy"] == np.__version__
    row = episodes.query("policy == 'lyapunov-dpp' and seed == 1").iloc[0]
    assert dict(row[list(METRICS)]) == pytest.approx(play("lyapunov-dpp", 1)[1][-1][3]["metrics"])
    assert max(map(len, done.stdout.splitlines())) <= 80
    order = [
        done.stdout.index(f"\n{start}")
        for start in ("Matched seeds", "Keep the", "planner  ", "Ignore the", "slo-edge  ", "Bound")
    ]
    assert done.stdout.startswith("Of the policies that keep the budget")
    assert order == sorted(order)
    assert f"{episodes['return'][:2].mean():.0f} +-" in done.stdout
    assert "episodes: 34 of 34 after" in done.stderr
    assert "Score" in done.stdout and "Of gap" not in done.stdout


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
        (["--sweep", "capacity.bandwith=1"], "did you mean capacity.bandwidth_hz?"),
        (["--sweep", "tasks.deadline_s=0.5"], "scale it with factors"),
        (["--sweep", "budget.eta=0.5,2"], "budget.eta = 2.0: expected"),
        (["--sweep", "allocation=1"], "not a numeric setting"),
        (["--suite", "--users", 9], "the suite fixes its scenarios"),
        (["--policies", "aegis", "--reference", "nobody"], "none of the policies: aegis"),
        (["--policies", "aegis", "--agents", "A=runs/x*"], "no agent's folder or zip matches"),
        (["--policies", "aegis", "--measures", "builtins:str"], "into a number"),
    ],
)
def test_bad_input_gets_one_clear_message(workdir, capsys, arguments, message):
    assert message in fails(capsys, *arguments)


def test_the_default_list_leaves_out_what_is_too_large():
    with pytest.warns(UserWarning, match="leaving out (aegis-exact|planner|ceiling)"):
        episodes = evaluate(scenario={"n_slots": 1}, users=500, resources="scaled", seeds=1)
    assert len(episodes) == len(DEFAULT_POLICIES) - 3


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
    """A process that takes Ctrl-C, though the tests may have been started with it ignored."""
    command = [sys.executable, *map(str, arguments)]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            command, cwd=cwd, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
        )
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize(
    ("stop", "jobs"), [pytest.param("SIGINT", 2, marks=pytest.mark.slow), ("SIGKILL", 1)]
)
def test_a_stopped_run_goes_on_to_the_same_episodes(
    study, workdir, monkeypatch, no_report, stop, jobs
):
    study += ["--seeds", "15", "--log-tasks", "--sweep", "budget.eta=0.5,1"]
    main([*study, "--jobs", "1", "--out", "whole"])
    monkeypatch.setenv("PAUSE", "0.02")
    running = start(ROOT / "evaluate.py", *study, "--jobs", jobs, "--out", "out", cwd=workdir)
    wait_until(lambda: journal_lines(workdir / "out") > 20)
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
    for name in ("episodes.csv", "tasks.csv.gz"):
        assert (workdir / "out" / name).read_bytes() == (workdir / "whole" / name).read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX's parents")
@pytest.mark.slow
def test_workers_end_when_the_command_is_killed(study, workdir, monkeypatch):
    import psutil

    monkeypatch.setenv("PAUSE", "0.02")
    running = start(ROOT / "evaluate.py", *study, "--jobs", 2, "--out", "out", cwd=workdir)
    wait_until(lambda: journal_lines(workdir / "out") > 0)
    workers = psutil.Process(running.pid).children(recursive=True)
    assert len(workers) >= 2
    running.kill()
    try:
        running.communicate(timeout=20)  # It ends once no worker holds the pipe.
    except subprocess.TimeoutExpired:
        os.killpg(running.pid, signal.SIGKILL)
        raise


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_message(study, workdir):
    address, scheduler = start_scheduler(workdir)
    try:
        running = start(ROOT / "evaluate.py", *study, "--cluster", address, cwd=workdir)
        assert any("no workers yet" in line for line in running.stderr)
    finally:
        scheduler.kill()
        scheduler.communicate()
    errors = running.communicate(timeout=90)[1]
    assert "Traceback" not in errors
    assert errors.endswith(f"error: lost the Dask scheduler at {address}; finished work is kept\n")


LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def start_scheduler(folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    process = start("-m", "distributed.cli.dask_scheduler", "--port", port, *LOOPBACK, cwd=folder)
    return f"tcp://127.0.0.1:{port}", process


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_episodes(
    study, workdir, tmp_path_factory, monkeypatch, no_report
):
    from distributed import Client

    (workdir / "cpu.txt").write_text("\n".join(map(str, range(10, 60))))
    (workdir / "s.json").write_text(
        json.dumps(SMALL | {"load": {"trace": {"files": "cpu.txt", "period_s": 1}}})
    )
    study += ["--seeds", "15", "--log-tasks", "--sweep", "budget.eta=0.5,1"]
    study += ["--measures", "rows=builtins:len"]
    main([*study, "--jobs", "1", "--out", "local"])
    elsewhere = tmp_path_factory.mktemp("workers")
    monkeypatch.setenv("PAUSE", "0.01")
    address, scheduler = start_scheduler(elsewhere)
    processes = [scheduler]
    worker = [
        "-m",
        "distributed.cli.dask_worker",
        address,
        "--nthreads",
        1,
        "--no-nanny",
        *LOOPBACK,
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
        train("dqn", scenario=SMALL, steps=1, seeds=[3], cluster=address)
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert killed_at[0] < 90
    for name in ("episodes.csv", "tasks.csv.gz"):
        assert (workdir / "remote" / name).read_bytes() == (workdir / "local" / name).read_bytes()
    assert (workdir / "runs/dqn-curve.png").exists()
    assert make_policy("runs/dqn-seed3", make()).scenario.n_users == 40


def test_a_run_goes_on_only_under_the_same_program(workdir, monkeypatch, no_report):
    from aegis_agents.support import files, fingerprints

    def run():
        evaluate(["aegis"], scenario=SMALL, seeds=1, out="out")

    run()
    written = (workdir / "out/run.json").stat().st_mtime_ns
    run()
    assert (workdir / "out/run.json").stat().st_mtime_ns == written
    versions = files.package_versions()
    monkeypatch.setattr(files, "package_versions", lambda: versions | {"numpy": "9.9"})
    with pytest.raises(ValueError, match=r"versions.numpy was .*, now 9\.9"):
        run()
    read_bytes, before = Path.read_bytes, fingerprints.code_digest()
    monkeypatch.setattr(
        Path, "read_bytes", lambda path: read_bytes(path) + b"#" * (path.name == "rollout.py")
    )
    assert fingerprints.code_digest.__wrapped__() != before


CACHED = """
import functools
from a_library import LEVEL

@functools.cache
def weights():
    return [LEVEL] * 8

def make(env):
    return lambda observation: weights()
"""


@pytest.mark.slow
def test_local_workers_find_cached_functions_and_libraries_on_the_path(workdir):
    (workdir / "site").mkdir()
    (workdir / "site/a_library.py").write_text(
        "import threading\nLOCK, LEVEL = threading.Lock(), 1"
    )
    (workdir / "cached.py").write_text(CACHED)
    bare = Path(sys.base_prefix, "bin", f"python{sys.version_info[0]}.{sys.version_info[1]}")
    if not bare.exists():
        pytest.skip("no interpreter outside the environment")
    folders = [workdir / "site", ROOT, ROOT / "agents", sysconfig.get_path("purelib")]
    code = (
        "from aegis_agents import evaluate\n"
        f"table = evaluate(['aegis', 'cached.py:make'], scenario={SMALL}, seeds=1, jobs=2)\n"
        "print(table['return'][1])"
    )
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    done = subprocess.run([bare, "-c", code], env=variables, capture_output=True, text=True)
    assert done.stdout.strip() == str(metrics_of(make(**SMALL), lambda _: np.ones(8))["return"]), (
        done.stderr
    )
