"""Print what the built-in estimators do to `aegis` and `aegis-exact`, for docs/parts.md."""

from typing import Any

from aegis_agents import evaluate
from aegis_agents.report.statistics import estimate
from aegis_agents.report.wording.formats import percent

POLICIES = ("aegis", "aegis-exact")
ESTIMATORS: dict[str, dict[str, Any]] = {
    '`"previous"`': {},
    '`"perfect"`': {"method": "perfect"},
    '`"ewma"`': {"method": "ewma"},
    **{f"`delay_slots` = {delay}": {"delay_slots": delay} for delay in range(1, 6)},
}


def main() -> None:
    print(f"| estimator | {' | '.join(f'`{name}` | change' for name in POLICIES)} |")
    print("|---|" + "--:|" * 2 * len(POLICIES))
    papers = None
    for name, fields in ESTIMATORS.items():
        episodes = evaluate(POLICIES, scenario={"estimate": fields})
        returns = episodes.pivot(index="seed", columns="policy", values="return")
        papers = returns if papers is None else papers
        cells = []
        for policy in POLICIES:
            change = estimate(((returns - papers) / papers.mean())[policy].to_numpy())
            cells += [f"{returns[policy].mean():.0f}", percent(change) if fields else ""]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
