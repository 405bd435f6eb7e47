"""Gymnasium wrappers for the single environment."""

from aegis_gym.wrappers.forms import LevelActions, NamedObservation

__all__ = ["LevelActions", "NamedObservation"]
