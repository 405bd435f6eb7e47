"""Compare policies in varied scenarios, for the manual's pages of results."""

import argparse

import pandas as pd

from aegis_agents import evaluate
from aegis_gym import sample_scenario

CENTRAL = [
    ("lookahead", "aegis-priced"),
    ("offload-ppo", "aegis-priced"),
    ("aegis-priced", "aegis"),
]
ALONE = [("users-ppo", "posted-prices")]


def mean_returns(policies: list[str], family: str, number: int, seeds: int) -> pd.Series:
    episodes = evaluate(policies, scenario=sample_scenario(number, preset=family), seeds=seeds)
    return episodes.groupby("policy")["return"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=10, help="episodes in each scenario")
    parser.add_argument("--alone", choices=("paper", "offload"), help="users-ppo, in this family")
    args = parser.parse_args()
    pairs, family = ALONE if args.alone else CENTRAL, args.alone or "offload"
    policies = sorted({name for pair in pairs for name in pair})
    returns = pd.DataFrame(
        [mean_returns(policies, family, k, args.seeds) for k in range(args.scenarios)]
    )
    print("| policy | against | worst | median | best |\n|---|---|--:|--:|--:|")
    for policy, rival in pairs:
        gains = (returns[policy] / returns[rival] - 1).quantile([0, 0.5, 1])
        print(f"| `{policy}` | `{rival}` | {' | '.join(f'{one:+.1%}' for one in gains)} |")


if __name__ == "__main__":
    main()
