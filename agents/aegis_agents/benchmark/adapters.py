"""Fit a user's agent to the environment, by the spaces that it was built for."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from aegis_agents.prices import SUMMARY_SIZE, Prices
from aegis_gym.encoding.interfaces import Interface, LevelChoices, NamedFields
from aegis_gym.encoding.observations import users_in
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


def _users_of(space: Any) -> int | None:
    if isinstance(space, spaces.Dict) and "active" in space.spaces:
        return (space["active"].shape or (0,))[0]
    return users_in(space.shape[0]) if len(getattr(space, "shape", None) or ()) == 1 else None


def _form(space: Any) -> Any:
    """A space without the bounds of its boxes, which differ between scenarios."""
    if isinstance(space, spaces.Dict):
        return {key: _form(part) for key, part in space.items()}
    return getattr(space, "shape", None)


def _interfaces(name: str, agent: Any, scenario: Scenario) -> tuple[Interface, Interface]:
    """The interfaces that the agent observes and acts through."""
    flat = Interface(scenario)
    sees = getattr(agent, "observation_space", None)
    does = getattr(agent, "action_space", None)
    if (built_for := _users_of(sees)) not in (None, scenario.n_users):
        raise ValueError(
            f"{name} was built for {built_for} users, but the scenario has {scenario.n_users}"
        )
    observer, actor = flat, flat
    if _form(sees) == (SUMMARY_SIZE,):
        observer = actor = Prices(scenario, discrete=isinstance(does, spaces.Discrete))
    if isinstance(sees, spaces.Dict):
        observer = NamedFields(scenario)
    if isinstance(does, spaces.MultiDiscrete):
        actor = LevelChoices(scenario)
    if isinstance(sees, spaces.Space) and _form(sees) != _form(observer.observation_space):
        raise ValueError(
            f"{name} expects the observation {sees!s:.80}, which neither AegisEdge-v0 nor one of "
            "its wrappers gives; wrap the agent in a module:factory that translates"
        )
    if isinstance(does, spaces.Space) and does != actor.action_space:
        raise ValueError(
            f"{name} gives the action {does!s:.80}, but this scenario of {scenario.n_users} users "
            f"takes {actor.action_space!s:.80}; wrap the agent in a module:factory that translates"
        )
    return observer, actor


class Adapted:
    """A user's agent, an object with `predict` or a function of the observation, as a policy."""

    def __init__(
        self,
        name: str,
        agent: Any,
        scenario: Scenario,
        normalise: Callable[[Any], Any] | None = None,
    ) -> None:
        if not (hasattr(agent, "predict") or callable(agent)):
            raise ValueError(
                f"{name} gave {agent!r:.60}; a policy is an object with predict(observation, "
                "state, episode_start, deterministic), or a function of the observation"
            )
        self._agent, self._normalise = agent, normalise
        self._observer, self._actor = _interfaces(name, agent, scenario)
        self._keywords = {"state", "episode_start", "deterministic"}
        if hasattr(agent, "predict"):
            taken = inspect.signature(agent.predict).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in taken.values()):
                self._keywords &= set(taken)
            self._keywords |= {"action_masks"} & set(taken)

    def predict(self, observation: Array, **given: Any) -> tuple[Array, Any]:
        seen = self._observer.observe(observation.copy())
        if self._normalise:
            seen = self._normalise(seen)
        if hasattr(self._agent, "predict"):
            if "action_masks" in self._keywords and isinstance(self._actor, LevelChoices):
                given["action_masks"] = self._actor.masks(observation)
            answer = self._agent.predict(seen, **{k: given[k] for k in self._keywords & set(given)})
        else:
            answer = self._agent(seen)
        with_state = isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1])
        action, state = answer if with_state else (answer, None)
        return self._actor.act(action, observation), state
