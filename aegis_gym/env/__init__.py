"""The single Gymnasium environments, and what they share with the vector ones."""

from typing import Any

from aegis_gym.env.offload import AegisOffloadEnv, AegisOffloadTasksEnv
from aegis_gym.env.slots import AegisEdgeEnv, core_of
from aegis_gym.env.tasks import AegisEdgeTasksEnv
from aegis_gym.env.users import AegisEdgeUsersEnv, AegisOffloadUsersEnv

SINGLE_ENVS: dict[str, Any] = {
    f"{kind.__name__.removesuffix('Env')}-v0": kind
    for kind in (
        *(AegisEdgeEnv, AegisEdgeTasksEnv, AegisEdgeUsersEnv),
        *(AegisOffloadEnv, AegisOffloadTasksEnv, AegisOffloadUsersEnv),
    )
}
"""By id."""

__all__ = [
    "SINGLE_ENVS",
    "AegisEdgeEnv",
    "AegisEdgeTasksEnv",
    "AegisOffloadEnv",
    "AegisOffloadTasksEnv",
    "core_of",
]
