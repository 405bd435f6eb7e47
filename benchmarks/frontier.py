"""Draw return against APR for all built-in policies, with the planner's frontier."""

from functools import partial
from pathlib import Path

import matplotlib as mpl

from aegis_agents import make_policy
from aegis_agents.benchmark.study import Study, entries_of
from aegis_agents.catalogue import BUILT_IN
from aegis_agents.report.figures import against_apr
from aegis_agents.report.statistics import Sample
from aegis_agents.report.style import RC, looks
from aegis_agents.support.populations import MAIN_SETTING
from aegis_gym import Scenario

AVERSIONS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
OUT = Path(__file__).parent.parent / "docs" / "images" / "frontier.png"


def main() -> None:
    scenarios = [Scenario()]
    planners = {f"{a:g}": partial(make_policy, "planner", risk_aversion=a) for a in AVERSIONS}
    results, frontier = (
        Study(entries_of(policies, scenarios), scenarios, range(30)).run()
        for policies in (BUILT_IN, planners)
    )
    sample = Sample(frontier.episodes)
    points = [
        [sample.mean(name, MAIN_SETTING, key).mean for key in ("apr", "return")]
        for name in planners
    ]
    print("| risk_aversion | return | APR |\n|--:|--:|--:|")
    with mpl.rc_context(RC):  # type: ignore[arg-type]
        figure = against_apr(results, Sample(results.episodes), "return").figure
        axes, colour = figure.axes[0], looks(results)["planner"]["color"]
        axes.plot(*zip(*points, strict=True), ".-", color=colour, linewidth=1, zorder=1)
        for name, (apr, mean_return) in zip(planners, points, strict=True):
            print(f"| {name} | {mean_return:.0f} | {apr:.3f} |")
        style = {"textcoords": "offset points", "color": colour, "size": 8}
        axes.annotate(f"planner, risk_aversion {AVERSIONS[0]:g}", tuple(points[0]), (5, 4), **style)  # type: ignore[arg-type]
        axes.annotate(f"{AVERSIONS[-1]:g}", tuple(points[-1]), (-9, -3), **style)  # type: ignore[arg-type]
        figure.savefig(OUT, dpi=110)


if __name__ == "__main__":
    main()
