"""updates.csv: a row for each update of a PPO, under Stable-Baselines3's names."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from aegis_agents.support.files import write_atomically

UPDATES_NAME = "updates.csv"
UPDATE_COLUMNS = (
    *("train/loss", "train/policy_gradient_loss", "train/value_loss", "train/entropy_loss"),
    *("train/approx_kl", "train/clip_fraction", "train/explained_variance", "train/learning_rate"),
)
_HEADER = ",".join(("time/total_timesteps", *UPDATE_COLUMNS))


def _is_whole_row_up_to(line: str, steps: int) -> bool:
    first = line.partition(",")[0]
    return line.endswith("\n") and first.isdecimal() and int(first) <= steps


class UpdateLog:
    """A run that resumes at `steps` makes the later updates again, so their rows are dropped."""

    def __init__(self, folder: Path, steps: int) -> None:
        self._path, self._resumed_at, self._has_begun = folder / UPDATES_NAME, steps, False
        self._waiting: list[str] = []

    def _begin(self) -> None:
        text = self._path.read_text("utf-8", "replace") if self._path.exists() else ""
        kept = [one for one in text.splitlines(True) if _is_whole_row_up_to(one, self._resumed_at)]
        write_atomically(self._path, "".join([_HEADER, "\n", *kept]))
        self._has_begun = True

    def add(self, steps: int, values: Mapping[str, float]) -> None:
        cells = [str(steps), *(f"{values[name]:.6g}" for name in UPDATE_COLUMNS)]
        self._waiting.append(",".join(cells) + "\n")
        try:
            if not self._has_begun:
                self._begin()
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.writelines(self._waiting)
            self._waiting.clear()
        except PermissionError:  # Windows, while a spreadsheet has the file.
            warnings.warn(f"{self._path} is in use; close it to get the later rows", stacklevel=1)
