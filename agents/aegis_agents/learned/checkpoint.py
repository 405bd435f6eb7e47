"""All that `--resume` needs, in one file that is replaced atomically."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from aegis_agents.support.files import write_atomically

FORMAT_VERSION = 1
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


@dataclass
class Progress:
    log: list[dict[str, float]] = field(default_factory=list)
    """One row for each validation."""
    best_weights: dict[str, torch.Tensor] = field(default_factory=dict)

    @property
    def best(self) -> dict[str, float]:
        return max(self.log, key=lambda row: row["score"])


def save_checkpoint(path: Path, model: Any, progress: Progress) -> None:
    stored = {
        "format_version": FORMAT_VERSION,
        "log": progress.log,
        "best_weights": progress.best_weights,
        "parameters": model.get_parameters(),
    }
    if replay := getattr(model, "replay_buffer", None):
        arrays = {name: getattr(replay, name)[: replay.size()] for name in _REPLAY_ARRAYS}
        stored["replay"] = {name: torch.from_numpy(array) for name, array in arrays.items()}
        stored["replay_position"] = replay.pos
    if hasattr(model, "log_ent_coef"):
        stored["log_ent_coef"] = model.log_ent_coef.detach()
    data = io.BytesIO()
    torch.save(stored, data)
    write_atomically(path, data.getvalue())


def load_checkpoint(path: Path, model: Any) -> Progress:
    """Bring a new `model` to where the checkpoint was made."""
    try:
        stored = torch.load(path, weights_only=True)
        if stored["format_version"] <= FORMAT_VERSION:
            return _restore(stored, model)
    except Exception as error:  # torch raises a dozen types for a cut or altered file.
        raise ValueError(
            f"{path} is damaged ({type(error).__name__}); the agent beside it is not affected"
        ) from None
    raise ValueError(f"{path} is newer than this aegis-gym reads; upgrade aegis-gym")


def _restore(stored: dict[str, Any], model: Any) -> Progress:
    model.set_parameters(stored["parameters"])
    model.num_timesteps = stored["log"][-1]["steps"]
    if "replay" in stored:
        replay = model.replay_buffer
        for name, values in stored["replay"].items():
            getattr(replay, name)[: len(values)] = values.numpy()
        replay.pos, replay.full = stored["replay_position"], len(values) == replay.buffer_size
    if "log_ent_coef" in stored:
        model.log_ent_coef.data.copy_(stored["log_ent_coef"])
    return Progress(stored["log"], stored["best_weights"])
