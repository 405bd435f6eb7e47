"""Ask a user's model for actions as the user's own loop would."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

_STANDARD_KEYWORDS = {"state", "episode_start", "deterministic"}
Wrapper = Callable[[Any], Any]


def apply_wrappers(wrappers: Iterable[Wrapper], env: Any) -> Any:
    """From the inside out."""
    for wrapper in wrappers:
        env = wrapper(env)
    return env


def owner_of_predict(model: Any) -> Any:
    """The object itself if the user gave its `predict` method; anything else as it is."""
    if inspect.ismethod(model) and model.__name__ == "predict":
        return model.__self__
    return model


def keywords_of(model: Any) -> set[str]:
    """Which of `predict`'s keywords, and `action_masks`, the model leaves for us to set."""
    function = getattr(model, "predict", model)
    try:
        _observation, *parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It takes nothing, or does not say what.
        return set()
    names = {one.name for one in parameters} & {*_STANDARD_KEYWORDS, "action_masks"}
    if hasattr(model, "predict"):
        anything = any(one.kind is one.VAR_KEYWORD for one in parameters)
        return names | _STANDARD_KEYWORDS if anything else names
    if isinstance(function, partial):
        names -= function.keywords.keys()
    # In `def act(observation, state={})`, the default is the function's own memory.
    holds_memory = any(
        one.name == "state" and one.default is not None and one.default is not one.empty
        for one in parameters
    )
    return names - {"state"} if holds_memory else names


def rows_of(env: gym.Env[Any, Any]) -> int:
    """How many users' own observations it gives at once, or 1 if it gives the cell's."""
    is_by_user = env.has_wrapper_attr("row_action_space")
    return env.get_wrapper_attr("rows") if is_by_user else 1


class Predictor:
    """The model as a function of the observation, for one episode."""

    def __init__(self, model: Any, env: Any, deterministic: bool) -> None:
        self._function, self._env = getattr(model, "predict", model), env
        self._keywords, self._batched = keywords_of(model), hasattr(env, "num_envs")
        has_attribute = env.has_attr if self._batched else env.has_wrapper_attr
        self._masked = "action_masks" in self._keywords and has_attribute("action_masks")
        self._rows = 1 if self._batched else rows_of(env)
        self._may_return_state = hasattr(model, "predict") or not isinstance(
            env.action_space, gym.spaces.Tuple
        )
        self._given = {
            "state": None,
            "episode_start": np.ones(self._rows, bool),
            "deterministic": deterministic,
        }

    def _masks(self) -> Any:
        if self._batched:
            return np.stack(self._env.env_method("action_masks"))
        return self._env.get_wrapper_attr("action_masks")()

    def _reshaped(self, action: Any) -> Any:
        """A batch of one may stand for one action, and the reverse."""
        shape = self._env.action_space.shape
        if shape is None:
            return action
        wanted = (1, *shape) if self._batched else shape
        if np.shape(action) in ((1, *wanted), shape):
            return action if np.shape(action) == wanted else np.reshape(action, wanted)
        return action

    def __call__(self, observation: Any) -> Any:
        keywords = {key: self._given[key] for key in self._keywords & self._given.keys()}
        if self._masked:
            keywords["action_masks"] = self._masks()
        action = answer = self._function(observation, **keywords)
        is_pair = isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1])
        if is_pair and self._may_return_state:
            action, self._given["state"] = answer
        self._given["episode_start"] = np.zeros(self._rows, bool)
        return self._reshaped(action)
