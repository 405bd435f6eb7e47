"""Gymnasium wrappers for our environments."""

from aegis_gym.wrappers.info import UniformInfo
from aegis_gym.wrappers.spaces import LevelActions, NamedObservation
from aegis_gym.wrappers.users import UsersAsEnvs

__all__ = ["LevelActions", "NamedObservation", "UniformInfo", "UsersAsEnvs"]
