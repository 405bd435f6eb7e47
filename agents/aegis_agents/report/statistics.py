"""Means, Student-t intervals and paired differences over seeds."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from aegis_gym.simulation.metrics import METRICS
from aegis_gym.support.compiling import Array

LOWER_IS_BETTER = frozenset({"apr", "dvbl", "nsda", "budget_violation"})


@dataclass(frozen=True)
class Estimate:
    mean: float
    half_width: float
    """Of the two-sided 95% interval; NaN with fewer than two seeds."""
    seeds: int
    left_out: int
    """Seeds on which the value was undefined."""


def estimate(values: Array) -> Estimate:
    defined = values[~np.isnan(values)]
    count = defined.size
    half_width = math.nan
    if count > 1:
        half_width = stdtrit(count - 1, 0.975) * defined.std(ddof=1) / math.sqrt(count)
    return Estimate(defined.mean() if count else math.nan, half_width, count, values.size - count)


def advantage(difference: Estimate, metric: str) -> float:
    """The mean difference, signed so that positive is better."""
    return -difference.mean if metric in LOWER_IS_BETTER else difference.mean


def favours(difference: Estimate, metric: str) -> bool:
    """Whether the whole interval lies on the better side of 0."""
    return bool(advantage(difference, metric) > difference.half_width)


class Sample:
    """A table of episodes, looked up by policy, setting and metric."""

    def __init__(self, episodes: pd.DataFrame) -> None:
        self._groups = {
            (policy, (n_users, resources)): (
                rows["seed"].to_numpy(),
                rows[list(METRICS)].to_numpy(),
            )
            for (policy, n_users, resources), rows in episodes.groupby(
                ["policy", "n_users", "resources"]
            )
        }

    def _values(self, policy: str, setting: tuple[int, str], metric: str) -> tuple[Array, Array]:
        nothing = (np.empty(0, int), np.empty((0, len(METRICS))))
        seeds, values = self._groups.get((policy, setting), nothing)
        return seeds, values[:, METRICS.index(metric)]

    def _matched(self, policies: list[str], setting: tuple[int, str], metric: str) -> list[Array]:
        """Each policy's values on the seeds that all of them finished."""
        series = [self._values(policy, setting, metric) for policy in policies]
        common = np.array(sorted(set.intersection(*(set(seeds) for seeds, _ in series))), int)
        return [
            values[np.intersect1d(seeds, common, return_indices=True)[1]]
            for seeds, values in series
        ]

    def mean(self, policy: str, setting: tuple[int, str], metric: str) -> Estimate:
        return estimate(self._values(policy, setting, metric)[1])

    def paired(self, policy: str, other: str, setting: tuple[int, str], metric: str) -> Estimate:
        """`policy` minus `other`, seed by seed."""
        first, second = self._matched([policy, other], setting, metric)
        return estimate(first - second)

    def gain(self, policy: str, other: str, setting: tuple[int, str]) -> float:
        """How much more return `policy` has than `other`, as a share of `other`'s."""
        first, second = (one.sum() for one in self._matched([policy, other], setting, "return"))
        return first / second - 1 if second else math.nan

    def share_of_gap(self, policy: str, low: str, high: str, setting: tuple[int, str]) -> float:
        """Where `policy`'s return lies from `low`'s (0) to `high`'s (1)."""
        own, bottom, top = (x.sum() for x in self._matched([policy, low, high], setting, "return"))
        return (own - bottom) / (top - bottom) if top > bottom else math.nan
