"""Compare the shipped policies in varied offloading scenarios, for docs/offloading-results.md."""

import argparse

import pandas as pd

from aegis_agents import evaluate
from aegis_gym import sample_scenario

POLICIES = ["aegis", "aegis-priced", "offload-ppo", "lookahead"]
PAIRS = [
    ("lookahead", "aegis-priced"),
    ("lookahead", "aegis"),
    ("offload-ppo", "aegis"),
    ("offload-ppo", "aegis-priced"),
    ("aegis-priced", "aegis"),
]


def mean_returns(number: int, seeds: int) -> pd.Series:
    scenario = sample_scenario(number, preset="offload")
    episodes = evaluate(POLICIES, scenario=scenario, seeds=seeds, jobs=-1)
    return episodes.groupby("policy")["return"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=10, help="episodes in each scenario")
    args = parser.parse_args()
    returns = pd.DataFrame({k: mean_returns(k, args.seeds) for k in range(args.scenarios)}).T
    print("| policy | against | worst | in scenario | median | best |")
    print("|---|---|--:|--:|--:|--:|")
    for policy, rival in PAIRS:
        gains = returns[policy] / returns[rival] - 1
        cells = (
            f"{gains.min():+.1%} | {gains.idxmin()} | {gains.median():+.1%} | {gains.max():+.1%}"
        )
        print(f"| `{policy}` | `{rival}` | {cells} |")


if __name__ == "__main__":
    main()
