"""Measure speed and memory against peers in the same run, and print docs/speed.md's table.

Each round times CartPole just before and just after a contestant, and a figure is the median over
rounds of the ratio to the mean of the two. Resets are included; actions are drawn beforehand.
"""

import argparse
import functools
import importlib.util
import itertools
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium as gym
import psutil

from aegis_agents import make_policy, make_vec_env

ID = "AegisEdge-v0"
SEED = 1_000_000
Run = Callable[[], float]
"""Does some work and returns the seconds that one step of one environment took."""


def stepping(env: Any, steps: int, policy: str | None = None) -> Run:
    """Random actions, or a policy's, on a single or a vector environment."""
    actions = itertools.cycle([env.action_space.sample() for _ in range(64)])
    decider = make_policy(policy, env) if policy else None
    batch = getattr(env, "num_envs", 0)
    observation, _ = env.reset(seed=SEED)

    def run() -> float:
        nonlocal observation
        started = time.perf_counter()
        for _ in range(steps):
            action = decider.predict(observation)[0] if decider else next(actions)
            observation, _, terminated, truncated, _ = env.step(action)
            if not batch and (terminated or truncated):
                observation, _ = env.reset()
        return (time.perf_counter() - started) / steps / max(batch, 1)

    run()
    return run


def sb3_stepping(num_envs: int) -> Run:
    envs = make_vec_env(num_envs)
    actions = gym.vector.utils.batch_space(envs.action_space, num_envs).sample()
    envs.reset()

    def run() -> float:
        started = time.perf_counter()
        for _ in range(180):
            envs.step(actions)
        return (time.perf_counter() - started) / 180 / num_envs

    return run


def resetting(num_envs: int) -> Run:
    """Only the resets, spread over the steps of their episodes."""
    envs = gym.make_vec(ID, num_envs)
    envs.reset(seed=SEED)

    def run() -> float:
        started = time.perf_counter()
        envs.reset()
        return (time.perf_counter() - started) / 180 / num_envs

    return run


@functools.cache
def _own_batch(num_envs: int) -> Run:
    return stepping(gym.make_vec(ID, num_envs, num_threads=1), 181)


def _step_own_batch(num_envs: int) -> float:
    return _own_batch(num_envs)()


def apart(num_envs: int) -> Run:
    """Two processes that never wait for each other: the most that two cores can give."""
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))

    def run() -> float:
        return 1 / sum(1 / seconds for seconds in pool.map(_step_own_batch, [num_envs // 2] * 2))

    run()
    return run


def deciding(name: str, **scenario: Any) -> Run:
    """The decisions alone, over one episode."""
    env = gym.make(ID, **scenario)
    policy = make_policy(name, env)

    def run() -> float:
        (observation, _), state, total_s = env.reset(seed=SEED), None, 0.0
        for _ in range(180):
            started = time.perf_counter()
            action, state = policy.predict(observation, state)
            total_s += time.perf_counter() - started
            observation = env.step(action)[0]
        return total_s / 180

    run()
    return run


def running(*arguments: str, **variables: str) -> Run:
    def run() -> float:
        started = time.perf_counter()
        command = [sys.executable, *arguments]
        subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
        return time.perf_counter() - started

    return run


def compare(ours: Run, peer: Run, rounds: int) -> tuple[float, float, float]:
    """The medians of our time over the peer's, of our time, and of the peer's."""
    rows = []
    for _ in range(rounds):
        before, own, after = peer(), ours(), peer()
        rows.append((2 * own / (before + after), own, (before + after) / 2))
    ratio, own, other = (statistics.median(column) for column in zip(*rows, strict=True))
    return ratio, own, other


def row(what: str, measured: str, target: str = "", met: bool | None = None) -> None:
    verdict = {None: "", True: "met", False: "**missed**"}[met]
    print(f"| {what} | {measured} | {target} | {verdict} |", flush=True)


def as_rate(ratio: float, own: float, other: float) -> str:
    return f"{1 / ratio:.3g} x CartPole ({1 / own:,.0f} against {1 / other:,.0f} steps/s)"


def rates(cartpole: Run, rounds: int) -> None:
    contestants: list[tuple[str, Run, float | None]] = [
        ("One environment, random actions", stepping(gym.make(ID), 5400), 0.4),
        ("256 environments, random actions", stepping(gym.make_vec(ID, 256), 181), 2.5),
        ("The same on one thread", stepping(gym.make_vec(ID, 256, num_threads=1), 181), None),
        ("The same in two separate processes", apart(256), None),
        ("Their resets alone, on both cores", resetting(256), None),
        ("256 environments as a `VecEnv`", sb3_stepping(256), None),
        ("One environment, AEGIS deciding", stepping(gym.make(ID), 2700, "aegis"), 0.15),
        ("256 environments, AEGIS deciding", stepping(gym.make_vec(ID, 256), 181, "aegis"), None),
    ]
    if importlib.util.find_spec("mobile_env"):
        peer = gym.make("mobile_env:mobile-large-central-v0")
        contestants.append(("mobile-env, 30 users, random actions", stepping(peer, 20), None))
    for what, run, target in contestants:
        ratio, own, other = compare(run, cartpole, rounds)
        goal = (f"at least {target} x", 1 / ratio >= target) if target else ("", None)
        row(what, as_rate(ratio, own, other), *goal)


def batch_by_pace(cartpole: Run, rounds: int) -> None:
    """The batch's ratio apart for the rounds in which the machine ran CartPole fast and slowly."""
    batch = stepping(gym.make_vec(ID, 256), 181)
    rows = sorted((compare(batch, cartpole, 1) for _ in range(3 * rounds)), key=lambda one: one[2])
    for pace, third in (("fastest", rows[:rounds]), ("slowest", rows[-rounds:])):
        ratio, own, other = (statistics.median(column) for column in zip(*third, strict=True))
        what = f"256 environments, in CartPole's {pace} third of rounds"
        row(what, as_rate(ratio, own, other), "at least 2.5 x", 1 / ratio >= 2.5)


def peak_bytes(n_users: int, decision: bool) -> int:
    """The most memory held at once by a decision, or by an environment from make to step."""
    tracemalloc.start()
    env = gym.make(ID, n_users=n_users, resources="scaled")
    policy, (observation, _) = make_policy("aegis", env), env.reset(seed=SEED)
    held = tracemalloc.get_traced_memory()[0] * decision
    if decision:
        tracemalloc.reset_peak()
        policy.predict(observation)
    else:
        env.step(env.action_space.sample())
    peak = tracemalloc.get_traced_memory()[1] - held
    tracemalloc.stop()
    return peak


def growth(rounds: int) -> None:
    sizes: list[dict[str, Any]] = [{"n_users": n, "resources": "scaled"} for n in (1000, 100)]
    for what, (large, small) in (
        ("a step", [stepping(gym.make(ID, **size), 900) for size in sizes]),
        ("an AEGIS decision", [deciding("aegis", **size) for size in sizes]),
    ):
        ratio, own, other = compare(large, small, rounds)
        measured = f"{ratio:.1f} x ({own * 1e6:.0f} against {other * 1e6:.0f} µs)"
        row(f"Time of {what}, 1,000 users against 100", measured, "at most 15 x", ratio <= 15)
        more, less = (peak_bytes(n_users, "decision" in what) for n_users in (1000, 100))
        measured = f"{more / less:.1f} x ({more / 1e3:,.0f} against {less / 1e3:,.0f} kB)"
        row(f"Memory of {what}, the same", measured, "at most 15 x", more <= 15 * less)


def footprint(rounds: int) -> None:
    code = (
        "import psutil, gymnasium as gym, aegis_gym\n"
        "rss = lambda: psutil.Process().memory_info().rss\n"
        f"before = rss(); envs = gym.make_vec({ID!r}, 256); envs.reset(seed=0)\n"
        "for _ in range(200): envs.step(envs.action_space.sample())\n"
        "print((rss() - before) / 1e6)"
    )
    used = float(subprocess.check_output([sys.executable, "-c", code]))
    row("Memory of 256 environments, beyond imports", f"{used:.0f} MB", "under 200 MB", used < 200)
    first_step = (
        f"import aegis_gym, gymnasium as gym; env = gym.make({ID!r}); env.reset(seed=0); "
        "env.step(env.action_space.sample())"
    )
    imports = running("-c", "import numba, gymnasium")
    ratio, own, other = compare(running("-c", first_step), imports, rounds)
    measured = f"{ratio:.2f} x `import numba, gymnasium` ({own:.2f} against {other:.2f} s)"
    row("Import to first step, warm cache", measured, "under 3 x", ratio < 3)
    with tempfile.TemporaryDirectory() as empty:
        row("The same, cold", f"{running('-c', first_step, NUMBA_CACHE_DIR=empty)():.0f} s")


def planning(cartpole: Run) -> None:
    for n_users, target_ms in ((40, 2), (100, 20)):
        run = deciding("planner", n_users=n_users, resources="scaled")
        ratio, own, _ = compare(run, cartpole, 5)
        measured = f"{own * 1e3:.2f} ms ({ratio:.0f} CartPole steps)"
        what = f"A planner decision, {n_users} users, scaled"
        row(what, measured, f"under {target_ms} ms", own * 1e3 < target_ms)


def study(*options: str) -> tuple[float, float]:
    """The seconds that evaluate.py takes, and the MB that its largest process reaches."""
    script, largest = Path(__file__).parent.parent / "evaluate.py", 0
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        command = [sys.executable, str(script), *options, "--out", out]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            try:
                family = [process, *process.children(recursive=True)]
                largest = max(largest, *(one.memory_info().rss for one in family))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.25)
        if process.returncode:
            raise SystemExit(f"evaluate.py {' '.join(options)} failed")
        return time.perf_counter() - started, largest / 1e6


def studies() -> None:
    cartpole = stepping(gym.make("CartPole-v1"), 300_000)
    peaks: list[float] = []

    def timed(*options: str) -> float:
        seconds, megabytes = study(*options)
        peaks.append(megabytes)
        return seconds

    study("--seeds", "1")  # Warms the cache.
    ratio, own, _ = compare(lambda: timed("--paper"), cartpole, 3)
    measured = f"{ratio / 1e6:.2f} million CartPole steps ({own:.0f} s)"
    row("`evaluate.py --paper`", measured, "at most 3 million", ratio <= 3e6)
    row("Its largest process", f"{max(peaks):.0f} MB", "under 1 GB", max(peaks) < 1000)
    ratio, own, _ = compare(timed, cartpole, 1)
    measured = f"{ratio / 1e6:.2f} million CartPole steps ({own:.0f} s)"
    row("`evaluate.py`", measured, "about a minute", own < 75)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument(
        "--batch", action="store_true", help="only the batch, by the machine's pace"
    )
    args = parser.parse_args()
    cartpole = stepping(gym.make("CartPole-v1"), 15_000)
    print("| 40 users unless stated | measured | target | |\n|---|---|---|---|")
    if args.batch:
        batch_by_pace(cartpole, args.rounds)
        return
    rates(cartpole, args.rounds)
    growth(args.rounds)
    footprint(args.rounds)
    planning(cartpole)
    studies()


if __name__ == "__main__":
    main()
