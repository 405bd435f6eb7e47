"""Gymnasium wrappers for the single environments."""

from aegis_gym.wrappers.info import UniformInfo
from aegis_gym.wrappers.spaces import LevelActions, NamedObservation

__all__ = ["LevelActions", "NamedObservation", "UniformInfo"]
