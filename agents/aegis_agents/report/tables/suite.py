"""One score over the suite's scenarios, as Agarwal et al. (NeurIPS 2021) advise."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import BOUND, CATALOGUE, REFERENCE
from aegis_agents.report.statistics import Estimate, Sample, Variance, half_width
from aegis_agents.report.tables.one_setting import NO_SCORE, intervals, wide
from aegis_agents.report.wording.formats import Table, interval, number
from aegis_gym.support.compiling import Array

RESAMPLES = 2000
_CAUTION = 3.0
"""See `statistics.half_width`. With this, simulated intervals cover about 95%."""


@dataclass(frozen=True)
class Scores:
    """The score of each run in each scenario."""

    own: Array
    """(runs, scenarios)."""
    resampled: Array
    """(resamples, runs, scenarios): the same on bootstrap samples of the seeds."""
    seeds: int


def interquartile_mean(scores: Array) -> Array:
    """Over the last two axes."""
    from scipy.stats import trim_mean  # It takes half a second to import.

    return trim_mean(scores.reshape(*scores.shape[:-2], -1), 0.25, axis=-1)


def bootstrap(own: Array, low: Array, high: Array, resamples: int = RESAMPLES) -> Scores:
    """From returns of (runs, scenarios, seeds); `low` and `high` have one run.

    One sample of seeds serves all runs and scenarios, since a seed gives them related worlds. Every
    policy gets the same samples, so that their differences are paired.
    """
    rng, seeds = np.random.default_rng(0), own.shape[-1]
    weights = rng.multinomial(seeds, np.full(seeds, 1 / seeds), resamples) / seeds
    weights = np.vstack([np.full(seeds, 1 / seeds), weights])
    gain, gap = (np.tensordot(weights, one - low, (1, 2)) for one in (own, high))
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = gain / gap
    return Scores(scores[0], scores[1:], seeds)


def suite_score(scores: Scores, minus: Scores | None = None) -> Estimate:
    """The interquartile mean, or the paired difference of two, with a t interval.

    A percentile bootstrap over a few runs would be far too narrow, so only the seeds' variance is
    from the bootstrap. The runs' variance is that of their own interquartile means.
    """
    terms = [(1, scores)] if minus is None else [(1, scores), (-1, minus)]
    seeds = scores.seeds
    mean = sum(sign * float(interquartile_mean(term.own)) for sign, term in terms)
    resampled = np.sum([sign * interquartile_mean(term.resampled) for sign, term in terms], axis=0)
    of_seeds = resampled.var() * seeds / (seeds - 1)
    of_runs = []
    for _sign, term in terms:
        if (runs := len(term.own)) > 1:
            by_run = interquartile_mean(term.own[:, None])
            noise = interquartile_mean(term.resampled[:, :, None]) - by_run
            of_seeds -= noise.var(axis=1, ddof=1).mean() / runs  # It is in both variances.
            of_runs.append(Variance(by_run.var(ddof=1) / runs, runs - 1))
    spread = half_width(Variance(max(of_seeds, 0.0), seeds - 1), of_runs, _CAUTION)
    return Estimate(mean, spread, seeds, 0)


def why_no_score(results: Results, sample: Sample, policy: str) -> str | None:
    shape = results.run["policies"][policy].get("runs", 1), results.run["seeds"]["count"]
    for setting in results.settings:
        _seeds, (own, *_) = sample.matched([policy, REFERENCE, BOUND], setting, "return")
        if own.shape != shape:
            return "not every episode was played"
    noisy = [
        one for one in results.settings if not sample.score(BOUND, REFERENCE, BOUND, one).seeds
    ]
    if noisy:
        names = ", ".join(map(_scenario_name, noisy))
        return f"the bound's lead over aegis is within noise in {names}; use more seeds"
    return None


def scores_of(results: Results, sample: Sample, policy: str) -> Scores | None:
    if why_no_score(results, sample, policy):
        return None
    tables = [
        sample.matched([policy, REFERENCE, BOUND], one, "return")[1] for one in results.settings
    ]
    own, low, high = (np.stack(some, axis=1) for some in zip(*tables, strict=True))
    return bootstrap(own, low, high)


def _scenario_name(setting: Setting) -> str:
    _n_users, _resources, name = setting
    return name


def contestants(results: Results) -> list[str]:
    if not (results.run["suite"] and results.has(REFERENCE) and results.has(BOUND)):
        return []
    return results.policies_without_bounds


def scores_from_the_best(results: Results, sample: Sample) -> dict[str, Scores]:
    """Of the policies that have a suite score."""
    found = {name: scores_of(results, sample, name) for name in contestants(results)}
    scored = [(name, scores) for name, scores in found.items() if scores is not None]
    return dict(sorted(scored, key=lambda pair: -interquartile_mean(pair[1].own)))


def _rows(results: Results, sample: Sample) -> list[str]:
    """The contestants in their groups, with the best suite score first in each."""
    scored = scores_from_the_best(results, sample)
    others = [name for name in contestants(results) if name not in scored]
    return results.in_groups([*scored, *others])


def overall(results: Results, sample: Sample, policy: str) -> dict[str, Any]:
    """The columns of suite.csv; NaN where the policy has no score."""
    if (scores := scores_of(results, sample, policy)) is None:
        numbers = dict.fromkeys(("score", "score_low", "score_high", "worst_score"), math.nan)
        return numbers | {"worst_scenario": ""}
    score, means = suite_score(scores), scores.own.mean(axis=0)
    return {
        "score": score.mean,
        "score_low": score.mean - score.half_width,
        "score_high": score.mean + score.half_width,
        "worst_score": means.min(),
        "worst_scenario": _scenario_name(results.settings[means.argmin()]),
    }


def summary(results: Results, sample: Sample) -> Table:
    shown, data, without_score = [], [], defaultdict(list)
    for policy in _rows(results, sample):
        row, budget = overall(results, sample, policy), results.budget(policy)
        cells = {
            "Suite score": number(row["score"], ".2f"),
            "95% interval": "",
            "Worst scenario": "",
        }
        if reason := why_no_score(results, sample, policy):
            without_score[reason].append(policy)
        elif policy != REFERENCE:
            cells["95% interval"] = f"{row['score_low']:.2f} to {row['score_high']:.2f}"
            cells["Worst scenario"] = f"{row['worst_score']:.2f} {row['worst_scenario']}"
        shown.append({"Policy": policy, "Budget": budget, **cells})
        data.append({"policy": policy, "budget": budget, **row})
    caption = [
        "A scenario's score is 0 at aegis and 1 at the bound, which holds for unmarked policies "
        "that keep the budget. The suite score is the interquartile mean over scenarios and runs. "
        "Its interval covers the seeds, and also the training runs if there are several.",
        *(f"No score for {', '.join(names)}: {why}." for why, names in without_score.items()),
    ]
    learned = [
        one for one in contestants(results) if one in results.agents or CATALOGUE[one].is_learned
    ]
    if once := ", ".join(one for one in learned if results.finished_runs(one) == 1):
        caption.append(
            f"For {once}, it covers this one run only. Another training run may score outside it."
        )
    title = f"Suite{' of offloading' * results.run['offloading']}, version {results.run['suite']}"
    tables = pd.DataFrame(shown), pd.DataFrame(data)
    return Table("suite", title, " ".join(caption), *tables, text_columns=2, is_main=True)


def by_scenario(results: Results, sample: Sample) -> Table:
    shown, data = [], []
    for policy in (name for name in _rows(results, sample) if name != REFERENCE):
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        for setting in results.settings:
            score = sample.score(policy, REFERENCE, BOUND, setting)
            name, gain = _scenario_name(setting), sample.gain(policy, REFERENCE, setting)
            cells[name] = interval(score, 2)
            data.append({"policy": policy, "scenario": name, **wide("score", score), "gain": gain})
        shown.append(cells)
    tables = pd.DataFrame(shown), pd.DataFrame(data)
    caption = f"{intervals(results)} {NO_SCORE}"
    return Table("suite-scenarios", "Score in each scenario", caption, *tables, 2)


def tables_of(results: Results, sample: Sample) -> list[Table]:
    count = len(contestants(results))
    return [make(results, sample) for make in (summary, by_scenario)[:count]]
