"""Ask a user's model for actions as the user's own loop would."""

import inspect
import math
from collections.abc import Callable, Iterable
from functools import partial
from inspect import Parameter
from typing import Any

import gymnasium as gym
import numpy as np

Wrapper = Callable[[Any], Any]
MEMORY_NAMES = (
    *("state", "states", "hidden", "hidden_state", "hidden_states", "memory", "carry", "hx"),
    *("lstm_state", "lstm_states", "rnn_state", "rnn_states"),
)
"""A parameter with one of these names gets the memory that the model returned last."""


class CallError(ValueError):
    """The model cannot be called as its own loop would call it."""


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


def _parameters_of(model: Any) -> dict[str, Parameter]:
    """Those after the observation. A `predict` with `**keywords` has the three usual ones."""
    try:
        _observation, *parameters = inspect.signature(
            getattr(model, "predict", model)
        ).parameters.values()
    except (TypeError, ValueError):  # It takes nothing, or does not say what.
        return {}
    variable = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    named = {own.name: own for own in parameters if own.kind not in variable}
    if hasattr(model, "predict") and any(own.kind is own.VAR_KEYWORD for own in parameters):
        usual = ["episode_start", "deterministic"]
        if named.keys().isdisjoint(MEMORY_NAMES):
            usual.append("state")
        return {name: Parameter(name, Parameter.KEYWORD_ONLY) for name in usual} | named
    return named


def keywords_of(model: Any) -> set[str]:
    """Which of `episode_start`, `deterministic` and `action_masks` it leaves for us to set."""
    names = _parameters_of(model).keys() & {"episode_start", "deterministic", "action_masks"}
    return names - model.keywords.keys() if isinstance(model, partial) else names


def rows_of(env: gym.Env[Any, Any]) -> int:
    """How many users' own observations it gives at once, or 1 if it gives the cell's."""
    is_by_user = env.has_wrapper_attr("row_action_space")
    return env.get_wrapper_attr("rows") if is_by_user else 1


class Predictor:
    """The model as a function of the observation, for one episode."""

    def __init__(self, model: Any, env: Any, deterministic: bool) -> None:
        self._model = model
        self._function = getattr(model, "predict", model)
        self._env = env
        self._deterministic = deterministic
        self._is_batched = hasattr(env, "num_envs")
        self._rows = 1 if self._is_batched else rows_of(env)
        self._is_first_step = True
        self._keywords = keywords_of(model)
        self._parameters = _parameters_of(model)
        self._memory_name = next((name for name in MEMORY_NAMES if name in self._parameters), None)
        self._memory: dict[str, Any] = {}
        """As a keyword. While it is empty, the parameter keeps its default."""
        if self._memory_name and self._is_required(self._memory_name):
            self._memory = {self._memory_name: None}
        has_attribute = env.has_attr if self._is_batched else env.has_wrapper_attr
        if "action_masks" in self._keywords and not has_attribute("action_masks"):
            self._keywords.remove("action_masks")
            if self._is_required("action_masks"):
                raise CallError(
                    "it needs action_masks, and a form that decides whole slots has none. If each "
                    "user decides alone, pass aegis_agents.Agent(model, per_user=True). For a task "
                    'form, pass aegis_agents.Agent(model, env_id="AegisEdgeTasks-v0")'
                )

    def _is_required(self, name: str) -> bool:
        return self._parameters[name].default is Parameter.empty

    def _masks(self) -> Any:
        if self._is_batched:
            return np.stack(self._env.env_method("action_masks"))
        return self._env.get_wrapper_attr("action_masks")()

    def _is_pair(self, answer: Any) -> bool:
        """Whether it is an action and a memory. An action itself can be a tuple of two too."""
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return False
        space = self._env.action_space
        if isinstance(space, gym.spaces.Tuple):
            has_predict = hasattr(self._model, "predict")
            return isinstance(answer[0], tuple) or (has_predict and not np.isscalar(answer[1]))
        has_two_entries = space.shape is not None and math.prod(space.shape) == 2
        return not (has_two_entries and all(map(np.isscalar, answer)))

    def _remember(self, memory: Any) -> None:
        if memory is None and not self._memory:
            return
        if self._memory_name is None:
            if isinstance(memory, tuple | list | dict) and not memory:  # Nothing is lost.
                return
            raise CallError(
                f"it returns an action and a second value ({type(memory).__name__}), but has no "
                "parameter that takes this value back. If that is its memory, call the parameter "
                "`state`, as in act(observation, state=None). If not, return the action alone"
            )
        self._memory = {self._memory_name: memory}

    def _reshaped(self, action: Any) -> Any:
        """A batch of one may stand for one action, and the reverse."""
        shape = self._env.action_space.shape
        if shape is None:
            return action
        wanted = (1, *shape) if self._is_batched else shape
        if np.shape(action) in ((1, *wanted), shape):
            return action if np.shape(action) == wanted else np.reshape(action, wanted)
        return action

    def __call__(self, observation: Any) -> Any:
        keywords = dict(self._memory)
        if "deterministic" in self._keywords:
            keywords["deterministic"] = self._deterministic
        if "episode_start" in self._keywords:
            keywords["episode_start"] = np.full(self._rows, self._is_first_step)
        if "action_masks" in self._keywords:
            keywords["action_masks"] = self._masks()
        action = answer = self._function(observation, **keywords)
        self._is_first_step = False
        if self._is_pair(answer):
            action, memory = answer
            self._remember(memory)
        return self._reshaped(action)
