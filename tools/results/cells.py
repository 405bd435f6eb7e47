"""The cells and the kinds of table that the manual's tables share."""

from collections.abc import Mapping, Sequence

import numpy as np

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import BOUND, REFERENCE
from aegis_agents.report.statistics import sample_of
from aegis_agents.report.wording.footnotes import group_of
from aegis_agents.report.wording.formats import GROUP_NAMES, interval, percent

Row = dict[str, str]
"""Its cells by their headings. A missing cell is empty."""


class Cells:
    """The figures of one evaluation, as text. The default setting is the main one."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.sample = sample_of(results)

    def _at(self, setting: Setting | None) -> Setting:
        return setting or self.results.main_setting

    def mean(self, policy: str, metric: str, spec: str, setting: Setting | None = None) -> str:
        """It is empty for the bound, unless the metric is the return."""
        if policy == BOUND and metric != "return":
            return ""
        return format(self.sample.mean(policy, self._at(setting), metric).mean, spec)

    def gain(self, policy: str, setting: Setting | None = None) -> str:
        """Over AEGIS, in per cent."""
        return f"{self.sample.gain(policy, REFERENCE, self._at(setting)):+.1%}"

    def gain_and_interval(
        self, policy: str, other: str = REFERENCE, setting: Setting | None = None
    ) -> str:
        return percent(self.sample.change(policy, other, self._at(setting), "return"))

    def against_aegis(self, policy: str) -> str:
        """The paired difference in return with its interval, and the gain."""
        if policy == REFERENCE:
            return ""
        difference = self.sample.paired(policy, REFERENCE, self.results.main_setting, "return")
        return f"{interval(difference, 0, '+')} ({self.gain(policy)})"

    def score(self, policy: str) -> str:
        return f"{self.sample.score(policy, REFERENCE, BOUND, self.results.main_setting).mean:.2f}"

    def ranking_row(self, policy: str, means: Mapping[str, tuple[str, str]]) -> Row:
        """`means` has a metric and its format for each further heading."""
        row = {
            "policy": code(policy),
            "return": self.mean(policy, "return", ".0f"),
            "against AEGIS": self.against_aegis(policy),
        }
        return row | {heading: self.mean(policy, *how) for heading, how in means.items()}


def code(name: str) -> str:
    return f"`{name}`"


def in_groups(results: Results, rows: Mapping[str, Row]) -> list[Row]:
    """The bound comes first. Each group of the report follows under a heading, from its best."""
    table = [rows[BOUND]] if BOUND in rows else []
    last_group = None
    for policy in results.policies_without_bounds:
        group = group_of(results, policy)
        if group != last_group:
            table.append({"policy": f"**{GROUP_NAMES[group]}**"})
        last_group = group
        table.append(rows[policy])
    return table


def spread_of_gains(results: Results, policy: str, other: str) -> Row:
    """Over the settings of an evaluation."""
    sample = sample_of(results)
    gains = [sample.gain(policy, other, setting) for setting in results.settings]
    figures = {"worst": np.min(gains), "median": np.median(gains), "best": np.max(gains)}
    names = {"policy": code(policy), "against": code(other)}
    return names | {heading: f"{gain:+.1%}" for heading, gain in figures.items()}


def each_run(gains: Sequence[float]) -> str:
    return ", ".join(f"{gain:+.1%}" for gain in gains)
