"""Draw return against APR for all built-in policies, with the planner's and the bound's curves.

It takes the folder of an `evaluate.py` run on the paper's scenario, and the picture to write.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib as mpl
import numpy as np
from joblib import Parallel, delayed

from aegis_agents import evaluate, make_policy
from aegis_agents.benchmark.results.folder import read
from aegis_agents.bounds.relaxation import Relaxation
from aegis_agents.report.figures.main_setting import against
from aegis_agents.report.figures.style import RC, looks
from aegis_agents.report.statistics import Sample
from aegis_gym import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

AVERSIONS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
APRS = (0.08, 0.11, 0.135, 0.156, 0.19, 0.23)


def mean_bound(seeds: range, risk_price: float, apr: float) -> float:
    def one(seed: int) -> float:
        return Relaxation(Scenario(), seed, risk_price, apr).seek_prices().bound()

    return float(np.mean(Parallel(-1, prefer="threads")(map(delayed(one), seeds))))


def bound_at(apr: float) -> float:
    """Any price of risk gives a bound; a good one is sought on training seeds."""
    trial, price = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + 4), 1.5
    best = mean_bound(trial, price, apr)
    for factor in (4, 2, 1.4):
        others = {one: mean_bound(trial, one, apr) for one in (price * factor, price / factor)}
        price, best = min([(price, best), *others.items()], key=lambda pair: pair[1])
    return mean_bound(range(30), price, apr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    results = read(arguments.folder)
    is_papers = results.run["scenario"] == Scenario().model_dump(mode="json")
    if (
        not is_papers
        or len(results.settings) > 1
        or results.run["seeds"] != {"first": 0, "count": 30}
    ):
        parser.error(
            "these curves are for the paper's scenario on seeds 0 to 29. For another, use "
            "evaluate.py --sweep planner.risk_aversion=0,1,2"
        )
    results = replace(results, run=results.run | {"show": results.policies})
    planners = {f"{a:g}": partial(make_policy, "planner", risk_aversion=a) for a in AVERSIONS}
    points = evaluate(planners, jobs=-1).groupby("policy", sort=False)[["apr", "return"]].mean()
    bounds = {apr: bound_at(apr) for apr in APRS}
    print(points.round(3), *(f"bound at APR {a}: {b:.0f}" for a, b in bounds.items()), sep="\n")
    with mpl.rc_context(RC):  # type: ignore[arg-type]
        picture = against(results, Sample(results.episodes), "return", "apr")
        assert picture is not None
        axes, styles = picture.figure.axes[0], looks(results)
        curves = (
            ("planner", points["apr"], points["return"], "planner, by risk_aversion"),
            ("bound", list(bounds), list(bounds.values()), "bound at this pooled APR"),
        )
        for name, apr, returns, label in curves:
            axes.plot(
                apr, returns, ".-", color=styles[name]["color"], lw=0.9, zorder=1, label=label
            )
        axes.legend(loc="upper left")
        picture.figure.savefig(arguments.picture, dpi=200)


if __name__ == "__main__":
    main()
