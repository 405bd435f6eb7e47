"""Measure speed and memory against peers in the same run, for docs/results.md."""

import argparse
import importlib.util
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from timing import ID, SEED, Run, compare, deciding, in_parallel, running, sb3_stepping, stepping

from aegis_agents.bounds.relaxation import Relaxation
from aegis_gym import Scenario
from aegis_gym.multiagent import parallel_env, vector_env
from aegis_gym.traces.cache import read_traces

EVALUATE = str(Path(__file__).parent.parent / "evaluate.py")
TASKS_ID, OFFLOAD_ID = "AegisEdgeTasks-v0", "AegisOffload-v0"
OFFLOAD_TASKS_ID = "AegisOffloadTasks-v0"
ROUNDS = 5


def row(what: str, measured: str) -> None:
    print(f"| {what} | {measured} |", flush=True)


def rates(cartpole: Run) -> None:
    contestants = {
        "One environment": stepping(gym.make(ID), 5400),
        "256 environments": stepping(gym.make_vec(ID, 256), 543),
        "The same on one thread": stepping(gym.make_vec(ID, 256, num_threads=1), 181),
        "256 environments as a `VecEnv`": sb3_stepping(256),
        "One environment, AEGIS deciding": stepping(gym.make(ID), 2700, "aegis"),
        "256 environments, AEGIS deciding": stepping(gym.make_vec(ID, 256), 181, "aegis"),
        "One environment, task by task": stepping(gym.make(TASKS_ID), 15_000),
        "256 environments, task by task": stepping(gym.make_vec(TASKS_ID, 256), 2500),
        "Offloading, one environment": stepping(gym.make(OFFLOAD_ID), 2700),
        "Offloading, task by task": stepping(gym.make(OFFLOAD_TASKS_ID), 15_000),
        "The same, 256 environments": stepping(gym.make_vec(OFFLOAD_TASKS_ID, 256), 2500),
    }
    if importlib.util.find_spec("mobile_env"):
        contestants["mobile-env, 30 users"] = stepping(
            gym.make("mobile_env:mobile-large-central-v0"), 20
        )
    for what, run in contestants.items():
        own, other = compare(run, cartpole, ROUNDS)
        row(what, f"{other / own:.3g} x CartPole ({1 / own:,.0f} against {1 / other:,.0f} steps/s)")
    batch = contestants["256 environments"]
    ratios = [cartpole() / batch() for _ in range(ROUNDS)]
    row("256 environments, the median of five rounds", f"{np.median(ratios):.3g} x CartPole")


def alone(cartpole: Run) -> None:
    """A step of one user counts as a step."""
    contestants = {
        "Users who decide alone, 64 environments": stepping(vector_env(64), 181),
        "The same on `offload`": stepping(vector_env(64, "offload"), 181),
        "One PettingZoo environment": in_parallel(parallel_env(actions="discrete"), 720),
    }
    if importlib.util.find_spec("mpe2"):
        spread = importlib.import_module("mpe2.simple_spread.simple_spread").parallel_env()
        contestants["MPE's `simple_spread`"] = in_parallel(spread, 500)
    for what, run in contestants.items():
        own, other = compare(run, cartpole, ROUNDS)
        row(what, f"{other / own:.3g} x CartPole ({1 / own:,.0f} user steps/s)")
    sizes = {(60, 3): "", (600, 3): "users", (600, 30): "users and 10 times the servers"}
    runs = {
        (users, servers): stepping(
            vector_env(4, "offload", n_users=users, servers={"count": servers}), 181
        )
        for users, servers in sizes
    }
    for (users, servers), what in list(sizes.items())[1:]:
        own, other = compare(runs[users, servers], runs[60, 3], 2)
        row(f"A slot of `offload` with 10 times the {what}", f"{10 * own / other:.0f} x the time")


def parts(_cartpole: Run) -> None:
    own: dict[str, Any] = {
        "channel": {"rate_function": lambda b, snr: 0.8 * b * math.log2(1 + snr)},
        "budget": {
            "risk_function": lambda delay_s, deadline_s: min(1.0, (delay_s / deadline_s) ** 2 / 2),
            "refill_function": lambda budget, full, gate, risk: 0.01 + 0.2 * gate * (full - budget),
        },
        "reward": {"function": lambda task: task.weight * task.on_time - 0.1 * task.delay_s},
    }
    ours, usual = compare(stepping(gym.make(ID, **own), 5400), stepping(gym.make(ID), 5400), ROUNDS)
    row(
        "A step with a user's rate, risk, refill and reward",
        f"{ours / usual:.1f} x the default's time",
    )


def bounding(**fields: Any) -> Run:
    def run() -> float:
        started = time.perf_counter()
        Relaxation(Scenario(**fields), SEED).seek_prices().bound()
        return time.perf_counter() - started

    run()
    return run


def decisions(cartpole: Run) -> None:
    scaled: dict[str, Any] = {"resources": "scaled"}
    contestants = {
        "An `aegis-exact` decision, 100 users, scaled": deciding(
            "aegis-exact", n_users=100, **scaled
        ),
        "A `planner` decision, the same": deciding("planner", n_users=100, **scaled),
        "A `lookahead` decision": deciding("lookahead"),
        "The same, 10,000 users, scaled": deciding(
            "lookahead", n_users=10_000, n_slots=8, **scaled
        ),
        "A `lookahead` decision with offloading": deciding("lookahead", "AegisOffload-v0"),
        "An `offload-ppo` decision": deciding("offload-ppo", "AegisOffload-v0"),
        "`bound` for one seed": bounding(),
    }
    for what, run in contestants.items():
        own, other = compare(run, cartpole, 3)
        row(what, f"{own / other:,.0f} CartPole steps ({own * 1e3:.3g} ms)")
    larger = {
        "A step, 1,000 users against 100": [
            stepping(gym.make(ID, n_users=n, **scaled), 900) for n in (1000, 100)
        ],
        "`bound`, 160 users against 40": [bounding(n_users=160, **scaled), bounding()],
        "`bound`, 720 slots against 180": [
            bounding(n_slots=720, stress=None),
            bounding(stress=None),
        ],
    }
    for what, (large, small) in larger.items():
        own, other = compare(large, small, 2)
        row(what, f"{own / other:.1f} x the time")


def cost_of(code: str) -> tuple[float, float]:
    """The seconds that a new process takes for `code`, imports included, and its peak in MB."""
    peak = "print(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"
    timed = f"import time; t = time.perf_counter()\n{code}\nprint(time.perf_counter() - t); {peak}"
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", timed]).split()
    return float(seconds), float(kilobytes) / 1e3


def start(_cartpole: Run) -> None:
    first = f"import aegis_gym, gymnasium as gym; env = gym.make_vec({ID!r}, {{}}); env.reset(); "
    first += "env.step(env.action_space.sample())"
    own, other = compare(
        running("-c", first.format(1)), running("-c", "import numba, gymnasium"), 3
    )
    row("Import to first step", f"{own / other:.1f} x `import numba, gymnasium` ({own:.1f} s)")
    with tempfile.TemporaryDirectory() as empty:
        seconds = running("-c", first.format(1), NUMBA_CACHE_DIR=empty)()
        row("The same, compiling", f"{seconds / own:.0f} x a later start ({seconds:.0f} s)")
    episode = first + "\nfor _ in range(180): env.step(env.action_space.sample())"
    more = cost_of(episode.format(256))[1] - cost_of(episode.format(1))[1]
    row("Memory of 256 environments, beyond one", f"{more:.0f} MB")


def links(_cartpole: Run) -> None:
    """A step's time and a world's memory, from a tenth of the users x servers to all of them."""
    small: dict[str, Any] = {"n_users": 300, "servers": {"count": 10}}
    large: dict[str, Any] = {"n_users": 1000, "servers": {"count": 30}}
    runs = [stepping(gym.make(OFFLOAD_ID, **one), 360) for one in (large, small)]
    slow, quick = compare(runs[0], runs[1], 3)
    row(
        "A step, 1,000 users x 30 servers against 300 x 10",
        f"{slow / quick:.1f} x the time ({slow * 1e3:.2f} ms)",
    )
    code = (
        f"import aegis_gym, gymnasium as gym; env = gym.make({OFFLOAD_ID!r}, **{{}}); env.reset()"
    )
    base, less, more = (cost_of(code.format(one))[1] for one in ({"n_users": 1}, small, large))
    row(
        "Its memory, beyond one user's",
        f"{(more - base) / (less - base):.1f} x ({more - base:.0f} MB)",
    )


def study(*options: str) -> Run:
    def run() -> float:
        with tempfile.TemporaryDirectory() as out:
            return running(EVALUATE, *options, "--out", out)()

    return run


def studies(cartpole: Run) -> None:
    study("--explain", "--seeds", "2")()  # It compiles what is missing.
    seconds, step_s = compare(study(), cartpole, 1)
    row("`evaluate.py`", f"{seconds / step_s / 1e6:.1f} million CartPole steps ({seconds:.0f} s)")
    row("`evaluate.py --explain`", f"{study('--explain')() / seconds:.2f} x `evaluate.py`")


def reading(path: str) -> str:
    """A program that reads the trace."""
    trace = {"files": path, "column": "cpu", "time_column": "timestamp"}
    return f"import aegis_gym; aegis_gym.AegisEdgeEnv(load={{'trace': {trace}}})"


def traces(_cartpole: Run) -> None:
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for megabytes in (10, 100):
            rows, path = int(megabytes * 1e6 / 26), str(Path(folder, "cpu.csv"))
            times = pd.date_range("2024-01-01", periods=rows, freq="s").to_numpy("datetime64[s]")
            cpu = np.random.default_rng(0).uniform(10, 99, rows).round(2)
            pd.DataFrame({"timestamp": times.astype(str), "cpu": cpu}).to_csv(path, index=False)
            peer = f"import pandas; pandas.read_csv({path!r}, parse_dates=['timestamp'])"
            costs[megabytes] = np.min(
                [[cost_of(reading(path)), cost_of(peer)] for _ in range(2)], axis=0
            )
    (seconds, megabytes), (peer_s, peer_mb) = costs[100]
    row(
        "Reading a trace of 100 MB", f"{seconds / peer_s:.1f} x `pandas.read_csv` ({seconds:.1f} s)"
    )
    row("Its memory", f"{megabytes / peer_mb:.1f} x ({megabytes:,.0f} MB)")
    row("Its time against 10 MB", f"{seconds / costs[10][0, 0]:.1f} x")


def dates(_cartpole: Run) -> None:
    rows, costs = int(50e6 / 26), []
    times = pd.date_range("2024-01-01", periods=rows, freq="s")
    cpu = np.random.default_rng(0).uniform(10, 99, rows).round(2)
    with tempfile.TemporaryDirectory() as folder:
        for form in ("%d/%m/%Y %H:%M:%S", "%Y-%m-%d %H:%M:%S"):
            path = str(Path(folder, "cpu.csv"))
            pd.DataFrame({"timestamp": times.strftime(form), "cpu": cpu}).to_csv(path, index=False)
            costs.append(np.min([cost_of(reading(path)) for _ in range(3)], axis=0))
    (seconds, megabytes), (iso_s, iso_mb) = costs
    row("50 MB with day/month dates", f"{seconds / iso_s:.1f} x ISO dates ({seconds:.1f} s)")
    row("Its memory", f"{megabytes / iso_mb:.1f} x ({megabytes:,.0f} MB)")


def fcd(_cartpole: Run) -> None:
    """SUMO's XML, with 100 vehicles at a time that each stay for 100 s."""
    vehicle, seconds = '<vehicle id="{}" x="{}.25" y="{}.50" angle="90.00" speed="5.00"/>\n', []
    with tempfile.TemporaryDirectory() as folder:
        for n_steps in (1_000, 10_000):
            steps = (
                f'<timestep time="{t}">'
                + "".join(vehicle.format(t + k, 2 * k, (t + k) % 200) for k in range(100))
                + "</timestep>"
                for t in range(n_steps)
            )
            (path := Path(folder, "fcd.xml")).write_text(
                f"<fcd-export>{''.join(steps)}</fcd-export>"
            )
            scenario, started = Scenario(mobility={"trace": {"files": path}}), time.perf_counter()
            read_traces(scenario)
            seconds.append(time.perf_counter() - started)
        size = f"{path.stat().st_size / 1e6:.0f} MB"
    row(
        f"SUMO's XML, {size} against a tenth",
        f"{seconds[1] / seconds[0]:.1f} x the time ({seconds[1]:.1f} s)",
    )


PARTS: dict[str, Callable[[Run], None]] = {
    part.__name__: part
    for part in (rates, alone, parts, decisions, start, links, studies, traces, dates, fcd)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parts, cartpole = parser.parse_args().only, stepping(gym.make("CartPole-v1"), 20_000)
    print("| 40 users and random actions, unless stated | measured |\n|---|---|")
    for name in parts:
        PARTS[name](cartpole)


if __name__ == "__main__":
    main()
