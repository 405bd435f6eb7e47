"""A training run's log as a CSV file and as a picture."""

import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from aegis_agents.support.files import write_atomically


def write_log_and_curve(folder: Path, log: Sequence[dict[str, float]], kind: str) -> None:
    lines = [",".join(log[0]), *(",".join(map(str, row.values())) for row in log)]
    write_atomically(folder / "log.csv", "\n".join(lines) + "\n")

    figure = Figure(figsize=(6, 3.6))
    figure.subplots_adjust(0.13, 0.15, 0.97, 0.96)
    axes = figure.subplots()
    steps, returns = ([row[key] for row in log] for key in ("steps", "return"))
    axes.plot(steps, returns, "o-", color="#0072B2", markersize=4, label=kind)
    axes.axhline(log[0]["aegis_return"], color="black", linestyle="--", label="aegis")
    axes.set(xlabel="Environment steps", ylabel="Mean return on validation seeds")
    axes.legend(frameon=False, loc="lower right")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    write_atomically(folder / "curve.png", picture.getvalue())
