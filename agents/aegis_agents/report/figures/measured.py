"""The modelled delay of each task against its measured one."""

import itertools
import math

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.report.figures.style import (
    GUIDE,
    MARKERS,
    OKABE_ITO,
    Picture,
    legend_below,
    new_figure,
)
from aegis_agents.report.tables.measured import measured_tasks, model_name
from aegis_agents.report.wording.labels import setting_name
from aegis_gym.model.constants import DEVICE

_MOST_POINTS = 1500
"""Of each model and place."""
_SHORTEST_MS = 1e-6
_LONGEST_MS = 1e9


def delays(results: Results) -> Picture | None:
    setting = results.main_setting
    tasks = measured_tasks(results, setting)
    both_ms = 1000 * tasks[["model_delay_s", "delay_s"]]
    is_drawn = ((both_ms > _SHORTEST_MS) & (both_ms < _LONGEST_MS)).all(axis=1)
    if not is_drawn.any():
        return None
    both_ms = both_ms[is_drawn]
    groups = both_ms.groupby([tasks["variant"], tasks["place"] == DEVICE])
    figure = new_figure(results, [], 3.1 + 0.15 * len(groups), setting_name(results, setting))
    axes = figure.subplots()
    handles, names = [], []
    looks = zip(itertools.cycle(OKABE_ITO), itertools.cycle(MARKERS))
    for ((variant, on_device), group), (colour, marker) in zip(groups, looks, strict=False):
        points = group.to_numpy()[:: math.ceil(len(group) / _MOST_POINTS)]
        look = {"color": colour, "marker": marker, "markeredgewidth": 0, "linestyle": "none"}
        handles += axes.plot(*points.T, markersize=2.5, alpha=0.6, **look)
        place = "on the device" if on_device else "at a server"
        names.append(f"{model_name(results, setting, variant):.40} {place}")
    limits = np.array([both_ms.min(axis=None) / 1.2, both_ms.max(axis=None) * 1.2])
    axes.plot(limits, limits, **GUIDE)
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set(xlabel="Modelled delay (ms)", ylabel="Measured delay (ms)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if limits[1] < 300 * limits[0] else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    legend_below(figure, handles, names, columns=1, markerscale=2)
    caption = (
        "Each point is an admitted task. Below the line, the system was faster than the model."
    )
    if groups.size().max() > _MOST_POINTS:
        caption += f" At most {_MOST_POINTS:,} of each kind are drawn, evenly spaced."
    if left_out := int((~is_drawn).sum()):
        caption += f" {left_out:,} with no finite delay above 0 are not drawn."
    return Picture("modelled-and-measured", "Modelled and measured delay", caption, figure)
