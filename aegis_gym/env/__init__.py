"""The single Gymnasium environments, and what they share with the vector ones."""

from typing import Any

import gymnasium as gym

from aegis_gym.env.offload import AegisOffloadEnv, AegisOffloadTasksEnv
from aegis_gym.env.single import MaskedEnv, MultiAgentEnv, SingleEnv
from aegis_gym.env.slots import AegisEdgeEnv
from aegis_gym.env.tasks import AegisEdgeTasksEnv
from aegis_gym.forms import Form
from aegis_gym.scenario import ScenarioLike

__all__ = [
    "AegisEdgeEnv",
    "AegisEdgeTasksEnv",
    "AegisOffloadEnv",
    "AegisOffloadTasksEnv",
    "MaskedEnv",
    "SingleEnv",
    "core_of",
    "single_class",
    "single_env",
]


def single_class(form: type[Form]) -> type[SingleEnv]:
    """The id's public class if it has one, and otherwise the one with the methods of the form."""
    for named in (AegisEdgeEnv, AegisEdgeTasksEnv, AegisOffloadEnv, AegisOffloadTasksEnv):
        if named._env_id == form.env_id:
            return named
    if form.is_multi_agent:
        return MultiAgentEnv
    return MaskedEnv if form.has_masks else SingleEnv


def single_env(
    form: type[Form], scenario: ScenarioLike, render_mode: str | None = None, **keywords: Any
) -> SingleEnv:
    kind = single_class(form)
    return kind(scenario, render_mode, **kind.keywords_for(form), **keywords)


def core_of(env: gym.Env[Any, Any]) -> AegisEdgeEnv:
    if not isinstance(env.unwrapped, AegisEdgeEnv):
        raise ValueError(f"expected a single AegisEdge-v0 environment, got {env}")
    return env.unwrapped
