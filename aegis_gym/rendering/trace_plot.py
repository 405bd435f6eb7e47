"""Draw a scenario's map and windows of its traces, as an episode would replay them."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.scenario.trace_sections import ChannelTrace
from aegis_gym.traces.cache import places_of, server_positions_m, traces_of
from aegis_gym.traces.replay import Replay, Requests
from aegis_gym.traces.summary import quantity_of
from aegis_gym.world.movement import draw_positions

_LINES = ("-", "--", ":")
"""One for each user whose channel is drawn."""


def _draw_map(axes: Any, scenario: Scenario, rng: np.random.Generator) -> None:
    """One episode's users, the servers, and the sites that were not kept."""
    radius_m = scenario.mobility.radius_m
    servers_m = server_positions_m(scenario)
    sites, _ = places_of(scenario)
    axes.add_patch(Circle((0, 0), radius_m, facecolor="#F5F5F5", edgecolor="#999999"))
    if (position_m := draw_positions(scenario, rng)) is not None:
        axes.plot(position_m.real, position_m.imag, color="#0072B2", linewidth=0.6, alpha=0.6)
        last_m = position_m[-1]
        axes.plot(
            last_m.real, last_m.imag, ".", color="#0072B2", label="users, at the episode's end"
        )
    if sites:
        axes.plot(
            sites.all_m.real,
            sites.all_m.imag,
            "^",
            color="#999999",
            fillstyle="none",
            label="sites",
        )
    axes.plot(servers_m.real, servers_m.imag, "k^", markersize=9, label="servers")
    reach_m = 1.25 * max(radius_m, np.abs(servers_m).max())
    axes.set(xlim=(-reach_m, reach_m), ylim=(-reach_m, reach_m), aspect="equal")
    axes.set(xlabel="East of the centre (m)", ylabel="North of the centre (m)")
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def plot_traces(scenario: Scenario, path: Path) -> None:
    """The file's ending chooses its format."""
    traces = traces_of(scenario)
    has_map = scenario.mobility.has_own_positions or scenario.servers.sites
    if not (traces or has_map):
        raise ValueError("the scenario has no trace to plot, and no sites or positions of its own")
    heights = [6.5] * bool(has_map) + [2.2] * len(traces)
    figure = Figure(figsize=(7, 0.4 + sum(heights)), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot draw into {path}; let its name end in .png, .pdf or .svg")
    rng = np.random.default_rng(FIRST_TRAINING_SEED)
    panels = list(figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    if has_map:
        _draw_map(panels.pop(0), scenario, rng)
    for axes, (name, (log, windows)) in zip(panels, traces.items(), strict=True):
        quantity = quantity_of(log)
        if isinstance(windows, Requests):
            arrivals = windows.window(rng)
            counts = np.bincount(arrivals.slot, arrivals.counts, windows.rows)
            axes.plot(counts, drawstyle="steps-mid", linewidth=1)
            axes.set(ylabel="Requests in the slot", ylim=(0, None))
        else:
            assert isinstance(windows, Replay)
            users = min(scenario.n_users, len(_LINES)) if isinstance(log, ChannelTrace) else 1
            for user, line in enumerate(_LINES[:users]):
                axes.plot(quantity.of(windows.window(rng)), line, linewidth=1, label=f"user {user}")
            axes.set_ylabel(f"{quantity.name[0].upper()}{quantity.name[1:]} ({quantity.unit})")
            if users > 1:
                axes.legend(frameon=False, ncols=users, loc="lower right", bbox_to_anchor=(1, 0.97))
        axes.set_title(name, loc="left", size=10)
        axes.set_xlabel("Slot")
    figure.savefig(path, dpi=130)
