"""The account of each policy, and its differences from the reference, as figures."""

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.running.account import LOSSES, OFFERED
from aegis_agents.report.figures.main_setting import HOLLOW, shown_with
from aegis_agents.report.figures.style import (
    GUIDE,
    Picture,
    legend_label,
    looks,
    named_rows,
    new_figure,
)
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.accounts import losses_of, note_on_units
from aegis_agents.report.wording.labels import label, setting_name

EARNED_COLOUR = "#88CCEE"
_TOL_MUTED = ("#DDDDDD", "#882255", "#999933", "#332288", "#CC6677", "#117733", "#000000")
LOSS_COLOURS = dict(zip(LOSSES, _TOL_MUTED, strict=True))
"""They are safe for colour-blind readers. What a policy could have saved is dark."""


def shares(results: Results, samples: dict[str, Sample]) -> Picture | None:
    """`samples` maps the name of each panel to its samples."""
    setting, losses = results.main_setting, losses_of(results)
    if not (policies := shown_with(results, OFFERED)):
        return None
    figure, column = named_rows(results, policies, len(samples), setting_name(results, setting))
    figure.set_figheight(figure.get_figheight() + 0.6 + 0.15 * len(samples))  # Legend and titles.
    colours = {"Earned": EARNED_COLOUR} | {label(one): LOSS_COLOURS[one] for one in losses}
    for axes, (period, sample) in zip(column, samples.items(), strict=True):
        offered, *lost = (
            np.array([sample.mean(policy, setting, one).mean for policy in policies])
            for one in (OFFERED, *losses)
        )
        earned = offered - sum(lost)
        axes.barh(range(len(policies)), earned, color=EARNED_COLOUR)
        for loss, width, end in zip(losses, lost, earned + np.cumsum(lost, axis=0), strict=True):
            axes.barh(range(len(policies)), width, left=end - width, color=LOSS_COLOURS[loss])
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_title(period.capitalize(), loc="left")
    column[-1].set_xlabel("Mean reward that was offered")
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, columnspacing=1.0)
    return Picture("account", "Where the reward went", note_on_units(results, setting), figure)


def differences(results: Results, samples: dict[str, Sample]) -> Picture | None:
    setting, reference, losses = results.main_setting, results.reference, losses_of(results)
    others = [name for name in shown_with(results, OFFERED) if name != reference]
    if not reference or not others:
        return None
    shape, styles = (2, 2) if len(samples) > 1 else (1, 1), looks(results)
    title = f"Losses minus {legend_label(results, reference)}'s; {setting_name(results, setting)}"
    height_inches = 0.4 + shape[0] * (0.45 + len(losses) * (0.1 + 0.05 * len(others)))
    figure = new_figure(results, others, height_inches, title)
    panels = figure.subplots(*shape, squeeze=False).ravel()
    for axes, (period, sample) in zip(panels, samples.items(), strict=True):
        for k, policy in enumerate(others):
            values = [sample.paired(policy, reference, setting, one) for one in losses]
            rows = np.arange(len(losses)) + 0.8 * ((k + 0.5) / len(others) - 0.5)
            look = styles[policy] | {"linestyle": "none", "markersize": 3}
            means, spreads = zip(*((one.mean, one.half_width) for one in values), strict=True)
            axes.errorbar(means, rows, xerr=spreads, **look)
        for row in range(0, len(losses), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
        axes.axvline(0, **GUIDE)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_title(period.capitalize(), loc="left")
        axes.set(yticks=[], ylim=(len(losses) - 0.5, -0.5))
    for axes in panels[:: shape[1]]:
        axes.set_yticks(range(len(losses)), list(map(label, losses)))
    caption = f"Paired by seed, with 95% intervals. Left is better. {HOLLOW}"
    return Picture("account-differences", f"Losses minus those of {reference}", caption, figure)
