"""The single Gymnasium environments, and what they share with the vector ones."""

from aegis_gym.env.offload import AegisOffloadEnv, AegisOffloadTasksEnv
from aegis_gym.env.slots import AegisEdgeEnv, core_of
from aegis_gym.env.tasks import AegisEdgeTasksEnv

__all__ = [
    "AegisEdgeEnv",
    "AegisEdgeTasksEnv",
    "AegisOffloadEnv",
    "AegisOffloadTasksEnv",
    "core_of",
]
