"""Find the `VecNormalize` statistics that a model needs, if it needs any."""

import contextlib
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.loading.agent import WAY_OUT
from aegis_agents.benchmark.loading.detect.layers import warn_and_mark
from aegis_agents.benchmark.loading.detect.model import Sb3Model
from aegis_agents.benchmark.loading.detect.spaces import Reading
from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.per_user import each_part


@dataclass(frozen=True)
class Normalisation:
    normaliser: Any = None
    origin: str = ""
    marks: list[Mark] = field(default_factory=list)


def _was_normalised(model: Sb3Model, reading: Reading) -> bool | None:
    """None if the model does not show it."""
    attributes = model.attributes
    on_policy, last = "buffer_size" not in attributes, attributes.get("_last_obs")
    if "n_delta" in attributes and model.setup is None:  # ARS keeps no observation.
        return None if attributes["num_timesteps"] else False
    if attributes.get("_last_original_obs") is None and (on_policy or last is None):
        return False  # VecNormalize sets it, and so does any step off policy.
    if last is not None:
        return not reading.is_raw(reading.newest(last), 1e-5)
    return True if on_policy else None


def find_normalisation(
    name: str, model: Sb3Model, reading: Reading, named: Path | None, from_zoo: Path | None
) -> Normalisation:
    """`named` is a file that the user named, and `from_zoo` the one of an RL Zoo run."""
    from aegis_agents.benchmark.loading.detect import sb3_statistics  # Imports torch.

    space = model.network.observation_space
    if model.setup and model.setup.normaliser is not None:
        return Normalisation(sb3_statistics.Normaliser(model.setup.normaliser, space), "its own")
    normalised = _was_normalised(model, reading)
    nearby = sb3_statistics.files_beside(model.path) if normalised and model.path else []
    for file in [] if named else nearby:
        with contextlib.suppress(ValueError):
            found = sb3_statistics.Normaliser(sb3_statistics.load_statistics(file), space)
            if sb3_statistics.belongs(found, model.attributes, reading.newest, reading.is_raw):
                warnings.warn(f"normalising {name}'s observations with {file}", stacklevel=1)
                return Normalisation(found, file.name)
    if path := named or from_zoo:
        statistics = sb3_statistics.load_statistics(path)
        size = each_part(lambda box: box.shape[-1] * reading.frames, statistics.observation_space)
        found = sb3_statistics.Normaliser(statistics, space)
        if not found.stacked and size != each_part(lambda box: box.shape[-1], space):
            raise ValueError(f"{path} was made for other observations than {name}; {WAY_OUT}")
        if found.scales and normalised is False and model.attributes.get("_last_obs") is not None:
            raise ValueError(f"{name} was not trained on what {path} normalises; {WAY_OUT}")
        return Normalisation(found, path.name)
    name_the_file = f"name the right one as {model.path}+FILE.pkl, or " if model.path else ""
    if normalised:
        raise ValueError(
            f"{name} was trained on normalised observations, and no VecNormalize file with it is "
            f"of the same run and moment; {name_the_file}{WAY_OUT}"
        )
    if normalised is None:
        difference = "does not show whether it was trained on normalised observations"
        advice = f"It gets plain ones. If it had a VecNormalize file, {name_the_file}{WAY_OUT}"
        return Normalisation(marks=[warn_and_mark(name, difference, advice)])
    return Normalisation()
