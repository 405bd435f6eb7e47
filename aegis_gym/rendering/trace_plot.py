"""Draw windows of a scenario's traces, as an episode would replay them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.scenario.trace_sections import ChannelTrace
from aegis_gym.traces.cache import traces_of
from aegis_gym.traces.replay import Replay, Requests
from aegis_gym.traces.summary import quantity_of

_LINES = ("-", "--", ":")
"""One for each user whose channel is drawn."""


def plot_traces(scenario: Scenario, path: Path) -> None:
    """The file's ending chooses its format."""
    if not (traces := traces_of(scenario)):
        raise ValueError("the scenario has no trace to plot")
    figure = Figure(figsize=(7, 0.4 + 2.2 * len(traces)), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot draw into {path}; let its name end in .png, .pdf or .svg")
    rng = np.random.default_rng(FIRST_TRAINING_SEED)
    panels = figure.subplots(len(traces), sharex=True, squeeze=False)[:, 0]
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
    panels[-1].set_xlabel("Slot")
    figure.savefig(path, dpi=130)
