"""Means and paired differences, with 95% intervals over worlds and over training runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from aegis_agents.benchmark.results.folder import Results, with_worst_infinities
from aegis_agents.benchmark.results.presentation import DIRECTIONS, LOWER
from aegis_agents.benchmark.running.episode import KEY
from aegis_agents.benchmark.settings import Setting
from aegis_gym.support.compiling import Array

_CAUTION = 2.0
"""The variance between runs counts this many times in the degrees of freedom. With a few runs it
is often underestimated, and then Satterthwaite's own rule covers only 92%."""


@dataclass(frozen=True)
class Estimate:
    mean: float
    half_width: float
    """Of the two-sided 95% interval; NaN with fewer than two seeds."""
    seeds: int
    left_out: int
    """Seeds on which the value was undefined."""
    infinite: int = 0
    """Seeds on which it was infinite. There is then no interval."""

    @property
    def excludes_zero(self) -> bool:
        """Whether its whole interval lies on one side of 0."""
        return abs(self.mean) > self.half_width


@dataclass(frozen=True)
class Variance:
    """One source's part of the variance of an estimate."""

    value: float
    freedom: float
    """Its degrees of freedom."""


def half_width(of_seeds: Variance, of_runs: Sequence[Variance], caution: float = _CAUTION) -> float:
    """Of the two-sided 95% t interval, with Satterthwaite's degrees of freedom."""
    variance, freedom = of_seeds.value + sum(one.value for one in of_runs), of_seeds.freedom
    if of_runs and variance:
        parts = [of_seeds, *(Variance(caution * one.value, one.freedom) for one in of_runs)]
        total = sum(one.value for one in parts)
        freedom = total**2 / sum(one.value**2 / one.freedom for one in parts)
    return stdtrit(freedom, 0.975) * math.sqrt(variance)


def combined(terms: Sequence[tuple[float, Array]]) -> Estimate:
    """The mean of a weighted sum of methods, each a table of (runs, seeds) on the same seeds.

    Runs and seeds are crossed random effects. With one run of each, this is Student's interval.
    """
    defined = ~np.any([np.isnan(table).any(axis=0) for _, table in terms], axis=0)
    with np.errstate(invalid="ignore"):  # Infinity less infinity is NaN: it favours neither.
        tables, count = [factor * table[:, defined] for factor, table in terms], int(defined.sum())
        by_seed, left_out = (
            np.sum([table.mean(axis=0) for table in tables], axis=0),
            defined.size - count,
        )
        if infinite := int((~np.isfinite(by_seed)).sum()):
            return Estimate(by_seed.mean(), math.nan, count, left_out, infinite)
    if count < 2:
        return Estimate(by_seed.mean() if count else math.nan, math.nan, count, left_out)
    of_seeds, of_runs = by_seed.var(ddof=1) / count, []
    for table in (table for table in tables if len(table) > 1):
        runs, by_run = len(table), table.mean(axis=1)
        rest = table - by_run[:, None] - table.mean(axis=0) + table.mean()
        of_seeds -= (rest**2).sum() / ((runs - 1) * (count - 1) * runs * count)  # It is in both.
        of_runs.append(Variance(by_run.var(ddof=1) / runs, runs - 1))
    spread = half_width(Variance(max(of_seeds, 0.0), count - 1), of_runs)
    return Estimate(by_seed.mean(), spread, count, left_out)


def estimate(values: Array) -> Estimate:
    """Of one value for each seed, or of a table of (runs, seeds)."""
    return combined([(1.0, np.atleast_2d(values))])


class Sample:
    """A table of episodes, looked up by policy, setting and metric.

    `columns` are those that tell settings apart, beyond the number of users and the resources.
    A run that finished no seed is left out. A seed counts only if all the other runs finished it.
    """

    def __init__(
        self,
        episodes: pd.DataFrame,
        columns: Sequence[str] = (),
        directions: Mapping[str, str] = DIRECTIONS,
    ) -> None:
        self._directions = directions
        keys = ["policy", "n_users", "resources", *columns]
        self._metrics = [one for one in episodes if one not in (*KEY, *columns, "run")]
        numbers = with_worst_infinities(episodes[self._metrics], directions).to_numpy(float)
        all_seeds, all_runs = episodes["seed"].to_numpy(), episodes["run"].to_numpy()
        self._groups = {}
        for (policy, *setting), rows in episodes.groupby(keys).indices.items():
            seeds, seed_at, counts = np.unique(
                all_seeds[rows], return_inverse=True, return_counts=True
            )
            runs, run_at = np.unique(all_runs[rows], return_inverse=True)
            table = np.full((len(self._metrics), runs.size, seeds.size), np.nan)
            table[:, run_at, seed_at] = numbers[rows].T
            whole = counts == runs.size
            self._groups[policy, tuple(setting)] = seeds[whole], table[..., whole]

    def played(self, policy: str, setting: Setting) -> bool:
        return (policy, setting) in self._groups

    def matched(
        self, policies: Sequence[str], setting: Setting, metric: str
    ) -> tuple[Array, list[Array]]:
        """The seeds that all the policies finished, and each policy's (runs, seeds) on them."""
        nothing = np.empty(0, int), np.empty((len(self._metrics), 1, 0))
        groups = [self._groups.get((policy, setting), nothing) for policy in policies]
        common, at = groups[0][0], self._metrics.index(metric)
        for seeds, _ in groups[1:]:
            common = common if np.array_equal(common, seeds) else np.intersect1d(common, seeds)
        return common, [table[at][:, seeds.searchsorted(common)] for seeds, table in groups]

    def mean(self, policy: str, setting: Setting, metric: str) -> Estimate:
        return estimate(self.matched([policy], setting, metric)[1][0])

    def paired(self, policy: str, other: str, setting: Setting, metric: str) -> Estimate:
        """`policy` minus `other`, seed by seed."""
        first, second = self.matched([policy, other], setting, metric)[1]
        if policy == other:
            return estimate(np.where(np.isnan(first), np.nan, 0.0))
        return combined([(1, first), (-1, second)])

    def advantage(self, difference: Estimate, metric: str) -> float:
        """The mean difference, signed so that positive is better."""
        return -difference.mean if self._directions[metric] == LOWER else difference.mean

    def favours(self, difference: Estimate, metric: str) -> bool:
        """Whether the difference is on the better side of 0, with all of its interval."""
        return bool(
            self.advantage(difference, metric)
            > (0 if difference.infinite else difference.half_width)
        )

    def _both_defined(self, policy: str, other: str, setting: Setting, metric: str) -> list[Array]:
        tables = self.matched([policy, other], setting, metric)[1]
        defined = ~np.isnan(np.vstack(tables)).any(axis=0)
        return [table[:, defined] for table in tables]

    def change(self, policy: str, other: str, setting: Setting, metric: str) -> Estimate:
        """`policy` minus `other`, as a share of the size of `other`'s mean, by the delta method."""
        first, second = self._both_defined(policy, other, setting, metric)
        if not (
            second.size
            and np.isfinite(np.vstack([first, second])).all()
            and (base := second.mean())
        ):
            return Estimate(math.nan, math.nan, 0, 0)
        ratio = first.mean() / base
        spread = combined([(1, first), (-ratio, second)]).half_width if policy != other else 0.0
        return Estimate((ratio - 1) * np.sign(base), spread / abs(base), first.shape[1], 0)

    def gain(self, policy: str, other: str, setting: Setting) -> float:
        """The `change` of the return."""
        return self.change(policy, other, setting, "return").mean

    def probability_of_beating(
        self, policy: str, other: str, setting: Setting, metric: str = "return"
    ) -> float:
        """That a run of `policy` does better than one of `other` in a world; a tie is half."""
        first, second = self._both_defined(policy, other, setting, metric)
        if self._directions[metric] == LOWER:
            first, second = -first, -second
        if not first.size:
            return math.nan
        return (first[:, None] > second).mean() + (first[:, None] == second).mean() / 2

    def score(self, policy: str, low: str, high: str, setting: Setting) -> Estimate:
        """Where `policy`'s return lies from `low`'s (0) to `high`'s (1), by the delta method. It
        is undefined unless the interval of `high`'s lead over `low` lies above 0."""
        own, bottom, top = self.matched([policy, low, high], setting, "return")[1]
        lead = combined([(1, top), (-1, bottom)])
        if not (gap := lead.mean) > lead.half_width:
            return Estimate(math.nan, math.nan, 0, 0)
        share = (own.mean() - bottom.mean()) / gap
        error = combined([(1, own), (share - 1, bottom), (-share, top)])
        return Estimate(share, error.half_width / gap, error.seeds, error.left_out)


def sample_of(results: Results) -> Sample:
    return Sample(results.episodes, list(results.run["columns"]), results.directions)
