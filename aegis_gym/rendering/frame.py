"""Draw a scene: the cell, the budgets, the use of each server, and TIR over time."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from aegis_gym.model.constants import DEVICE, FIRST_SERVER
from aegis_gym.rendering.scene import STATUSES, Scene
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import server_positions_m

COLOURS = np.array(["#BBBBBB", "#E69F00", "#D55E00", "#0072B2"])
MARKERS = (".", "v", "X", "o")
_MAX_NAMED_SERVERS = 12


class Painter:
    """Keeps one figure and moves its parts from frame to frame. Needs no display."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        figure = Figure(figsize=(9.6, 4.8), dpi=100)
        self._canvas = FigureCanvasAgg(figure)
        self._title = figure.text(0.02, 0.94, "", size=13, family="monospace")
        self._add_cell(figure, scenario)
        self._add_budgets(figure, scenario.n_users)
        self._add_use(figure, scenario)
        self._add_history(figure, scenario.n_slots)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=9)

    def _add_cell(self, figure: Figure, scenario: Scenario) -> None:
        cell = figure.add_axes((0.01, 0.08, 0.42, 0.84))
        radius_m = scenario.mobility.radius_m
        self._servers_m = servers_m = server_positions_m(scenario)
        reach_m = 1.05 * max(radius_m, np.abs(servers_m).max())
        reach = (-reach_m, reach_m)
        cell.set(xlim=reach, ylim=reach, aspect="equal")
        cell.axis("off")
        cell.add_patch(Circle((0, 0), radius_m, facecolor="#F5F5F5", edgecolor="#999999"))
        self._links = LineCollection([], colors="#9CC3DE", linewidths=0.8)
        cell.add_collection(self._links)
        cell.plot(servers_m.real, servers_m.imag, "k^", markersize=10, zorder=3)
        (self._down,) = cell.plot([], [], "x", color=COLOURS[2], markersize=18, mew=3, zorder=4)
        if 1 < servers_m.size <= _MAX_NAMED_SERVERS:
            for server, at in enumerate(servers_m):
                cell.annotate(str(server), (at.real, at.imag), (8, 4), textcoords="offset points")
        size = float(np.clip(60 / np.sqrt(scenario.n_users), 2, 10))
        self._users = [
            cell.plot([], [], marker, color=colour, markersize=size, label=status)[0]
            for status, colour, marker in zip(STATUSES, COLOURS, MARKERS, strict=True)
        ]
        ring: dict[str, Any] = {"color": "#555555", "markersize": 1.7 * size, "fillstyle": "none"}
        (self._on_device,) = cell.plot(
            [], [], "s", label="device" if scenario.device else "", **ring
        )
        cell.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0.01),
            ncols=5,
            frameon=False,
            handletextpad=0.1,
            columnspacing=0.6 if scenario.device else 1,
        )
        self._scale = cell.text(0, 0.97, "", transform=cell.transAxes, size=8, color="#555555")
        self._radius_m = radius_m

    def _add_budgets(self, figure: Figure, n_users: int) -> None:
        axes = figure.add_axes((0.53, 0.66, 0.45, 0.2))
        axes.set(xlim=(-1, n_users), ylim=(0, 1), yticks=(0, 1), yticklabels=("empty", "full"))
        axes.set_title("Risk budget of each user", size=10, loc="left")
        axes.locator_params("x", integer=True)
        self._budgets = axes.vlines([], [], [], linewidth=min(12, max(0.3, 230 / n_users)))

    def _add_use(self, figure: Figure, scenario: Scenario) -> None:
        """Each row has a bar for each server."""
        names = ["compute", "bandwidth"]
        if scenario.servers.backlog:
            names.insert(0, "backlog")
        count = scenario.servers.count
        axes = figure.add_axes((0.53, 0.47, 0.45, 0.12))
        self._use = {}
        for row, name in enumerate(names):
            axes.barh(row, 0.95, left=np.arange(count), color="#E8E8E8")
            self._use[name] = axes.barh(row, [0] * count, left=np.arange(count), color="#555555")
        axes.set(xlim=(0, count - 0.05), yticks=range(len(names)), yticklabels=names)
        if count == 1:
            axes.set(xticks=(0, 0.475, 0.92), xticklabels=("0", "50% in use", "100%"))
        else:
            named = range(0, count, -(-count // 5))
            axes.set_xticks([server + 0.475 for server in named], [f"server {k}" for k in named])
        axes.tick_params(length=0)

    def _add_history(self, figure: Figure, n_slots: int) -> None:
        axes = figure.add_axes((0.53, 0.1, 0.45, 0.25))
        axes.set(xlim=(0, n_slots), ylim=(0, 1), xlabel="slot")
        axes.set_title("TIR by slot, with its moving mean", size=10, loc="left")
        self._stress = axes.add_patch(Rectangle((0, 0), 0, 1, color="#F6DDCC"))
        self._stress_label = axes.text(0, 0.87, "", ha="center", size=9, color="#A04000")
        self._outage = Rectangle((0, 0), 0, 1, fill=False, hatch="//", edgecolor="#BBBBBB", lw=0)
        axes.add_patch(self._outage)
        self._outage_label = axes.text(0, 0.05, "", ha="center", size=9, color="#555555")
        (self._tir,) = axes.plot([], [], color="#9CC3DE", linewidth=0.8)
        (self._smoothed,) = axes.plot([], [], color=COLOURS[3], linewidth=2)

    def _paint_servers(self, scene: Scene) -> None:
        for name, bars in self._use.items():
            for bar, share in zip(bars, getattr(scene, f"{name}_share"), strict=True):
                bar.set_width(0.95 * share)
        if not scene.has_offloading:
            return
        sending = scene.place >= FIRST_SERVER
        ends = scene.position_m[sending], self._servers_m[scene.place[sending] - FIRST_SERVER]
        self._links.set_segments(
            [[(a.real, a.imag), (b.real, b.imag)] for a, b in zip(*ends, strict=True)]
        )
        local = scene.position_m[scene.place == DEVICE]
        self._on_device.set_data(local.real, local.imag)
        down = self._servers_m[[] if scene.server_down is None else [scene.server_down]]
        self._down.set_data(down.real, down.imag)
        outage = scene.outage_slots
        self._outage.set_bounds(outage.start - 0.5, 0, len(outage), 1)
        self._outage_label.set(x=outage.start + len(outage) / 2, text="outage" if outage else "")

    def paint(self, scene: Scene) -> Array:
        self._title.set_text(scene.title)
        self._scale.set_text(
            f"radius {self._radius_m:g} m" if scene.true_positions else "placed by gain"
        )
        for status, line in enumerate(self._users):
            at = scene.position_m[scene.status == status]
            line.set_data(at.real, at.imag)
        self._budgets.set_segments(
            [[(user, 0), (user, share)] for user, share in enumerate(scene.budget_share)]
        )
        self._budgets.set_color(COLOURS[scene.status].tolist())
        self._paint_servers(scene)
        stress = scene.stress_slots
        slots = np.arange(1, scene.slot_tir.size + 1)
        assert isinstance(self._stress, Rectangle)
        self._stress.set_bounds(stress.start - 0.5, 0, len(stress), 1)
        self._stress_label.set(x=stress.start + len(stress) / 2, text="stress" if stress else "")
        self._tir.set_data(slots, scene.slot_tir)
        self._smoothed.set_data(slots, scene.smoothed_tir)
        self._canvas.draw()
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()
