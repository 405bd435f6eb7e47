"""Train each method for users who decide alone three times, for docs/alone-results.md.

Run it with the Python of `make test-libraries`. If you stop it, it goes on where it was.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

RECIPES = Path(__file__).parent.parent / "examples" / "libraries"
PROBLEMS, RUNS = ("paper", "offload"), range(3)
METHODS = (
    *(("ppo", "difference"), ("maskable_ppo", "difference"), ("mappo", "difference")),
    *(("idqn", "difference"), ("maddpg", "difference"), ("vdn", "team")),
    *(("maskable_ppo", "own"), ("maskable_ppo", "team")),
)
"""The first is train.py's users-ppo, and the others are recipes."""
USERS_PPO_STEPS = {"paper": 216_000, "offload": 24_480}
"""They take about the recipes' 90 seconds, with the validations."""
_USERS_PPO = """
import sys
from aegis_agents import evaluate, train
problem, steps, seed, out, csv = sys.argv[1:]
folder = train("users-ppo", scenario=problem, steps=int(steps), seed=int(seed), out=out)
evaluate({"aegis": "aegis", "mine": folder}, scenario=problem).to_csv(csv, index=False)
"""


def gain(folder: Path, method: str, reward: str, problem: str, run: int) -> float:
    csv = folder / f"{method}-{reward}-{problem}-{run}.csv"
    with tempfile.TemporaryDirectory() as out:
        arguments: list[object] = [
            RECIPES / f"users_{method}.py",
            "--scenario",
            problem,
            "--reward",
            reward,
        ]
        arguments += ["--seed", run, "--seeds", 30, "--csv", csv]
        if method == "ppo":
            arguments = ["-c", _USERS_PPO, problem, USERS_PPO_STEPS[problem], run, out, csv]
        if not csv.exists():
            subprocess.run(
                [sys.executable, *map(str, arguments)], check=True, stdout=subprocess.PIPE
            )
    means = pd.read_csv(csv).groupby("policy")["return"].mean()
    return means["mine"] / means["aegis"] - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results", "alone"))
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    cases = [(*one, *rest) for one in METHODS for rest in itertools.product(PROBLEMS, RUNS)]
    with ThreadPoolExecutor(args.jobs) as pool:
        gains = dict(zip(cases, pool.map(lambda case: gain(args.out, *case), cases), strict=True))
    print(f"| method | reward | {' | '.join(PROBLEMS)} |\n|---|---|---|---|")
    for method, reward in METHODS:
        cells = (
            ", ".join(f"{gains[method, reward, problem, run]:+.1%}" for run in RUNS)
            for problem in PROBLEMS
        )
        print(f"| {method} | {reward} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
