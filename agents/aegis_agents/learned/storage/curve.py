"""Training runs' logs, as CSV files and as pictures."""

import csv
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aegis_agents.support.files import write_atomically

LOG_NAME = "log.csv"
Log = Sequence[dict[str, float]]


def read_log(folder: Path) -> Log:
    """Empty if the folder has none, or a spreadsheet has changed it."""
    try:
        rows = csv.DictReader((folder / LOG_NAME).read_text(encoding="utf-8-sig").splitlines())
        return [
            {key: float(row[key]) for key in ("steps", "return", "aegis_return")} for row in rows
        ]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def draw_runs(axes: Any, logs: Sequence[Log], **look: Any) -> None:
    """Each run faintly, and their mean over the steps that all have reached."""
    curves = [np.array([[row["steps"], row["return"]] for row in log]).T for log in logs]
    if len(curves) > 1:
        for curve in curves:
            axes.plot(*curve, color=look["color"], linewidth=0.7, alpha=0.4)
    steps = min(curves, key=lambda curve: curve[0, -1])[0]
    axes.plot(steps, np.mean([np.interp(steps, *curve) for curve in curves], axis=0), **look)
    axes.set(xlabel="Environment steps", ylabel="Mean return on validation seeds")


def _write_unless_open(path: Path, content: bytes | str) -> None:
    try:
        write_atomically(path, content)
    except PermissionError:  # Windows, while a spreadsheet or a viewer has the file.
        warnings.warn(
            f"{path} is in use and was not updated; close it. The checkpoint has the whole log",
            stacklevel=1,
        )


def write_curve(path: Path, logs: Sequence[Log], kind: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6))
    figure.subplots_adjust(0.13, 0.15, 0.97, 0.96)
    axes, label = figure.subplots(), f"{kind}, mean of {len(logs)} runs" if len(logs) > 1 else kind
    draw_runs(axes, logs, color="#0072B2", marker="o", markersize=4, label=label)
    axes.axhline(logs[0][0]["aegis_return"], color="black", linestyle="--", label="aegis")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
    _write_unless_open(path, picture.getvalue())


def write_log_and_curve(folder: Path, log: Log, kind: str) -> None:
    lines = [",".join(log[0]), *(",".join(map(str, row.values())) for row in log)]
    _write_unless_open(folder / LOG_NAME, "\n".join(lines) + "\n")
    write_curve(folder / "curve.png", [log], kind)
