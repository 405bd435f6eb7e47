"""One score over the suite's scenarios, as Agarwal et al. (NeurIPS 2021) advise."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.catalogue import BOUND, REFERENCE
from aegis_agents.report.formats import UNDEFINED, Table, interval, number
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables import intervals, wide
from aegis_gym.support.compiling import Array

RESAMPLES = 2000


@dataclass(frozen=True)
class Scores:
    """Of each run in each scenario: (runs, scenarios), and the same for each resample."""

    own: Array
    resampled: Array


def interquartile_mean(scores: Array) -> Array:
    """Over the last two axes."""
    from scipy.stats import trim_mean  # It takes half a second to import.

    return trim_mean(scores.reshape(*scores.shape[:-2], -1), 0.25, axis=-1)


def bootstrap(own: Array, low: Array, high: Array, resamples: int = RESAMPLES) -> Scores:
    """From returns of (runs, scenarios, seeds); `low` and `high` have one run.

    Every resample keeps every scenario, and draws runs and seeds. One draw serves all scenarios,
    since the same runs play them and a seed gives them related worlds.
    """
    rng, (runs, _, seeds) = np.random.default_rng(0), own.shape
    weights = rng.multinomial(seeds, np.full(seeds, 1 / seeds), resamples) / seeds
    weights = np.vstack([np.full(seeds, 1 / seeds), weights])
    gain, gap = (np.einsum("rcs,bs->brc", one - low, weights) for one in (own, high))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = gain / gap
    drawn = rng.integers(runs, size=(resamples, runs, 1))
    return Scores(scores[0], np.take_along_axis(scores[1:], drawn, axis=1))


def scores_of(results: Results, sample: Sample, policy: str) -> Scores | None:
    """None unless it finished every episode of the suite."""
    tables = [
        sample.matched([policy, REFERENCE, BOUND], one, "return")[1] for one in results.settings
    ]
    shape = results.run["policies"][policy].get("runs", 1), results.run["seeds"]["count"]
    if any(some[0].shape != shape for some in tables):
        return None
    own, low, high = (np.stack(some, axis=1) for some in zip(*tables, strict=True))
    return bootstrap(own, low, high)


def contestants(results: Results) -> list[str]:
    if not (results.run["suite"] and results.has(REFERENCE) and results.has(BOUND)):
        return []
    return [name for name in results.policies if results.budget(name) != "bound"]


def overall(results: Results, sample: Sample, policy: str) -> dict[str, float | str] | None:
    if (scores := scores_of(results, sample, policy)) is None:
        return None
    low = high = math.nan
    if results.run["seeds"]["count"] > 1:
        low, high = np.quantile(interquartile_mean(scores.resampled), [0.025, 0.975])
    means = scores.own.mean(axis=0)
    return {
        "score": float(interquartile_mean(scores.own)),
        "score_low": low,
        "score_high": high,
        "worst_score": means.min(),
        "worst_scenario": results.settings[means.argmin()][2],
    }


def summary(results: Results, sample: Sample) -> Table:
    shown, data, partial = [], [], []
    for policy in contestants(results):
        row, cells = (
            overall(results, sample, policy),
            {"Suite score": UNDEFINED, "95% interval": ""},
        )
        if row is None:
            partial.append(policy)
        else:
            score, low, high, worst = (number(float(one), ".2f") for one in list(row.values())[:4])
            cells = {"Suite score": score, "95% interval": f"{low} to {high}" * (low != UNDEFINED)}
            cells["Worst scenario"] = f"{worst} {row['worst_scenario']}" * (policy != REFERENCE)
        shown.append(
            {"Policy": policy, "Budget": results.budget(policy), "Worst scenario": ""} | cells
        )
        data.append({"policy": policy, "budget": results.budget(policy), **(row or {})})
    caption = (
        "A scenario's score is 0 at aegis and 1 at the bound, which holds for policies that keep "
        "the budget. The suite score is the interquartile mean over scenarios and runs, with a "
        "stratified bootstrap interval."
    ) + f" No score for {', '.join(partial)}: not every episode was played." * bool(partial)
    order = ["Policy", "Budget", "Suite score", "95% interval", "Worst scenario"]
    title = f"Suite, version {results.run['suite']}"
    return Table("suite", title, caption, pd.DataFrame(shown)[order], pd.DataFrame(data), 2)


def by_scenario(results: Results, sample: Sample) -> Table:
    shown, data = [], []
    for policy in (name for name in contestants(results) if name != REFERENCE):
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        for setting in results.settings:
            score = sample.score(policy, REFERENCE, BOUND, setting)
            cells[setting[2]], gain = interval(score, 2), sample.gain(policy, REFERENCE, setting)
            data.append(
                {"policy": policy, "scenario": setting[2], **wide("score", score), "gain": gain}
            )
        shown.append(cells)
    tables = pd.DataFrame(shown), pd.DataFrame(data)
    return Table("suite-scenarios", "Score in each scenario", intervals(results), *tables, 2)


def tables_of(results: Results, sample: Sample) -> list[Table]:
    count = len(contestants(results))
    return [make(results, sample) for make in (summary, by_scenario)[:count]]
