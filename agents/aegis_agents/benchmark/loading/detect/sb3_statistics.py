"""Find the VecNormalize statistics that a model was trained with, and prove them its own."""

import copy
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

_TOLERANCE = 1e-4


class Normaliser:
    """Holds a VecNormalize's state; the object itself can be pickled only while it wraps an env."""

    def __init__(self, statistics: VecNormalize, model_space: Any) -> None:
        kept = ("norm_obs", "obs_rms", "epsilon", "clip_obs", "norm_obs_keys", "old_obs")
        self._state = copy.deepcopy({key: vars(statistics).get(key) for key in kept})
        self.stacked = statistics.observation_space == model_space
        """Whether it takes what the model does, and not single frames."""
        self.scales = bool(statistics.norm_obs)

    def _statistics(self) -> VecNormalize:
        statistics = VecNormalize.__new__(VecNormalize)
        vars(statistics).update(self._state)
        return statistics

    def __call__(self, observation: Any) -> Any:
        return self._statistics().normalize_obs(observation)

    def undo(self, observation: Any) -> Any:
        return self._statistics().unnormalize_obs(observation)

    def latest(self) -> Any:
        """The last batch of observations that it took in."""
        return self._state["old_obs"]

    def a_step_earlier(self) -> "Normaliser":
        """Without that batch. A checkpoint is saved between the two."""
        earlier = copy.deepcopy(self)
        moments, batches = earlier._state["obs_rms"], self.latest()
        if not isinstance(moments, dict):
            moments, batches = {"": moments}, {"": batches}
        for key, one in moments.items():
            batch = np.asarray(batches[key], np.float64)
            count = one.count - len(batch)
            mean = (one.count * one.mean - batch.sum(axis=0)) / count
            squares = one.count * (one.var + one.mean**2) - (batch**2).sum(axis=0)
            one.mean, one.var = mean, np.maximum(squares / count - mean**2, 0)
        return earlier


def load_statistics(path: Path) -> VecNormalize:
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # Unpickling can raise anything.
        raise ValueError(f"{path} cannot be loaded: {type(error).__name__}: {error}") from None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"{path} is not a VecNormalize file")
    return statistics


def files_beside(path: Path) -> list[Path]:
    """What may be a zip's VecNormalize file, those named after the zip first."""

    def rest(name: str) -> str:
        letters = "".join(filter(str.isalnum, name.lower()))
        return letters.replace("vecnormalize", "").replace("vecnorm", "")

    nearby = sorted([*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")])
    named = [file for file in nearby if rest(file.stem) == rest(path.stem)]
    return named + [file for file in nearby if file not in named and "norm" in file.name.lower()]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return all(_same(one[key], other[key]) for key in one)
    return np.shape(one) == np.shape(other) and np.allclose(one, other, 10 * _TOLERANCE, _TOLERANCE)


def _proofs(
    normalise: Normaliser, facts: dict[str, Any], newest: Any, is_raw: Callable[[Any, float], bool]
) -> Iterator[bool]:
    last = facts["_last_obs"] if normalise.stacked else newest(facts["_last_obs"])
    yield _same(last, normalise(normalise.latest()))
    for then in (normalise.a_step_earlier(), normalise):
        if "buffer_size" in facts:  # Off policy, a model keeps its last observation unscaled too.
            yield _same(last, then(facts["_last_original_obs"]))
        unscaled = then.undo(last)
        yield is_raw(newest(unscaled) if normalise.stacked else unscaled, _TOLERANCE)


def belongs(
    normalise: Normaliser, facts: dict[str, Any], newest: Any, is_raw: Callable[[Any, float], bool]
) -> bool:
    """Whether these statistics made the last observation that the model saw in training."""
    try:
        with np.errstate(all="ignore"):
            return normalise.scales and any(_proofs(normalise, facts, newest, is_raw))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):  # Of another shape.
        return False
