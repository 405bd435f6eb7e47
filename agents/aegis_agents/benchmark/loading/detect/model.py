"""A Stable-Baselines3 model, with all that shows how it was trained."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aegis_agents.benchmark.loading.detect.sb3_setup import TrainingSetup


@dataclass(frozen=True)
class Sb3Model:
    network: Any
    """What has the model's `predict`."""
    attributes: dict[str, Any]
    path: Path | None = None
    setup: "TrainingSetup | None" = None
    """What its environment shows, if it still has one."""
    statistics: Path | None = None
    """A VecNormalize file that the user named."""


def network_of(model: Any) -> Any:
    """What is asked for actions. Any other model than an `Sb3Model` is itself."""
    return model.network if isinstance(model, Sb3Model) else model


def setup_of(model: Any) -> "TrainingSetup | None":
    """None for any model but a live one."""
    return model.setup if isinstance(model, Sb3Model) else None
