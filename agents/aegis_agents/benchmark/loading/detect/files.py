"""Find a model's zip, and load it."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.loading.agent import Agent, models_of
from aegis_agents.benchmark.loading.detect import zoo
from aegis_agents.benchmark.running.predicting import owner_of_predict
from aegis_agents.learned.storage.agent_folder import CHECKPOINT_NAME, RECORD_NAME
from aegis_agents.support.user_objects.seeding import repeatable
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.user_code.modules import beside


def _is_checkpoint(text: str) -> bool:
    """Any file of a folder from train.py stands for that folder's agent."""
    return Path(text).name == CHECKPOINT_NAME and Path(text).with_name(RECORD_NAME).exists()


def zip_paths(source: Any) -> tuple[Path, Path | None] | None:
    """The zip and the VecNormalize file of `model`, `model.zip` or `model.zip+stats.pkl`, or of an
    RL Zoo run's folder. It is None for anything else."""
    if not isinstance(source, str | os.PathLike):
        return None
    text = os.fspath(source)
    if Path(text).is_dir() and zoo.settings_folder(Path(text)):
        return zoo.final_zip(Path(text)), None
    model, plus, statistics = text.partition(".zip+")
    if plus and not Path(text).exists():
        return Path(f"{model}.zip"), Path(statistics)
    if text.lower().endswith(".zip") or (zipfile.is_zipfile(text) and not _is_checkpoint(text)):
        return Path(text), None
    if Path(f"{text}.zip").is_file() and not Path(text).exists():
        return Path(f"{text}.zip"), None
    return None


def files_of(agent: Agent) -> list[Path]:
    """The zips and the VecNormalize files that the agent names."""
    named = [path for model in models_of(agent) for path in zip_paths(model) or ()]
    return [path for path in named if path and path.is_file()]


def _loaded(model: Any) -> Any:
    model = owner_of_predict(model)
    paths = zip_paths(model)
    if not (paths or hasattr(model, "get_vec_normalize_env")):
        return model
    from aegis_agents.benchmark.loading.detect import sb3_loading  # Imports torch.

    if not paths:
        return sb3_loading.from_model(model)
    with beside(paths[0]), repeatable(FIRST_TRAINING_SEED):
        return sb3_loading.from_zip(*paths)


def with_loaded_models(agent: Agent) -> Agent:
    """The agent, with an `Sb3Model` for each zip and for each model of Stable-Baselines3."""
    if isinstance(agent.model, list | tuple):
        return replace(agent, model=list(map(_loaded, agent.model)))
    return replace(agent, model=_loaded(agent.model))
