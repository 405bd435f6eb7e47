"""Load a Stable-Baselines3 zip from a user's own script. Such files are pickles: trust them."""

import pickle
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Dict
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize


def _saw_normalised_observations(data: dict[str, Any]) -> bool | None:
    """Whether the last observation of training was normalised; `None` if there was none."""
    last, original = data.get("_last_obs"), data.get("_last_original_obs")
    if last is None:
        return None
    space = data["observation_space"]
    if not isinstance(space, Dict):
        space, last, original = (
            {"": space},
            {"": last},
            None if original is None else {"": original},
        )
    on_policy = "buffer_size" not in data  # Off policy, `original` is set without VecNormalize too.
    return any(
        np.any((last[key] < box.low) | (last[key] > box.high))
        or (on_policy and original is not None and not np.array_equal(last[key], original[key]))
        for key, box in space.items()
        if hasattr(box, "low")
    )


def _statistics_beside(path: Path) -> list[Path]:
    """The likeliest VecNormalize files: named for this zip, else for the purpose, else any."""
    nearby = sorted([*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")])

    def rest(name: str) -> str:
        letters = "".join(filter(str.isalnum, name.lower()))
        return letters.replace("vecnormalize", "").replace("vecnorm", "")

    return (
        [file for file in nearby if rest(file.stem) == rest(path.stem)]
        or [file for file in nearby if not rest(file.stem)]
        or [file for file in nearby if "norm" in file.name.lower()]
    )


def _load_statistics(path: Path) -> VecNormalize:
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(f"{path} cannot be loaded: {type(error).__name__}: {error}") from None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"{path} is not a VecNormalize file")
    return statistics


class Normaliser:
    """Holds a VecNormalize's state; the object itself can be pickled only while it wraps an env."""

    def __init__(self, statistics: VecNormalize) -> None:
        self._state = dict(vars(statistics))

    def __call__(self, observation: Any) -> Any:
        statistics = VecNormalize.__new__(VecNormalize)
        vars(statistics).update(self._state)
        return statistics.normalize_obs(observation)


def load_zip(path: Path, statistics: Path | None) -> tuple[Any, Normaliser | None, list[Path]]:
    """The zip's network, its observations' normaliser if it has one, and the files read."""
    try:
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        assert data is not None
        kwargs = data["policy_kwargs"] | ({"use_sde": True} if data.get("use_sde") else {})
        network = data["policy_class"](
            data["observation_space"], data["action_space"], lambda _: 0.0, **kwargs
        )
        network.load_state_dict(parameters["policy"])
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(
            f"{path} cannot be loaded as a Stable-Baselines3 model: {type(error).__name__}: {error}"
        ) from None
    normalised = _saw_normalised_observations(data)
    if statistics is None and normalised is not False:
        found = _statistics_beside(path)
        if len(found) == 1:
            statistics = found[0]
            warnings.warn(f"normalising {path}'s observations with {statistics}", stacklevel=1)
        elif normalised:
            raise ValueError(
                f"{path} was trained on normalised observations, and {len(found) or 'no'} "
                f"VecNormalize files lie beside it; name the right one as {path}+FILE.pkl"
            )
    if statistics is None:
        return network, None, [path]
    loaded = _load_statistics(statistics)
    if loaded.observation_space != data["observation_space"]:
        raise ValueError(f"{statistics} was made for other observations than {path}")
    return network, Normaliser(loaded), [path, statistics]
