"""All that `--resume` needs, in one file that is replaced atomically."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import torch

from aegis_agents.support.files import write_atomically
from aegis_gym.support.compiling import Array

FORMAT_VERSION = 1


@dataclass
class Progress:
    log: list[dict[str, float]] = field(default_factory=list)
    """One row for each validation."""
    best_weights: dict[str, Array] = field(default_factory=dict)

    @property
    def best(self) -> dict[str, float]:
        return max(self.log, key=lambda row: row["score"])


class Learner(Protocol):
    network: Any
    steps: int

    def state(self) -> dict[str, Any]: ...

    def restore(self, stored: dict[str, Any]) -> None: ...


def save_checkpoint(path: Path, learner: Learner, progress: Progress) -> None:
    best = {name: torch.from_numpy(one) for name, one in progress.best_weights.items()}
    stored = {"format_version": FORMAT_VERSION, "log": progress.log, "best_weights": best}
    torch.save(stored | learner.state(), data := io.BytesIO())
    write_atomically(path, data.getvalue())


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # torch raises a dozen types for a cut or altered file.
        raise ValueError(
            f"{path} is damaged ({type(error).__name__}); the agent beside it is not affected"
        ) from None


def _read(path: Path) -> dict[str, Any]:
    with _reading(path):
        stored = torch.load(path, map_location="cpu", weights_only=True)
        if stored["format_version"] <= FORMAT_VERSION:
            return stored | {"steps": stored["log"][-1]["steps"]}
    raise ValueError(f"{path} is newer than this aegis-gym reads; upgrade aegis-gym")


def steps_taken(path: Path) -> int:
    return _read(path)["steps"]


def load_checkpoint(path: Path, learner: Learner) -> Progress:
    """Bring a new `learner` to where the checkpoint was made."""
    stored = _read(path)
    with _reading(path):
        learner.restore(stored)
        learner.steps = stored["steps"]
        best = {name: one.numpy() for name, one in stored["best_weights"].items()}
        return Progress(stored["log"], best)
