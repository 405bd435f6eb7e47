"""A real system in place of the drawn world."""

from aegis_gym.systems.connection import Connection, SystemLike, factory_of
from aegis_gym.systems.episodes import MeasuredEpisodes, refuse_perfect_estimate
from aegis_gym.systems.protocol import Grants, Measurement, Served, System

__all__ = [
    "Connection",
    "Grants",
    "MeasuredEpisodes",
    "Measurement",
    "Served",
    "System",
    "SystemLike",
    "factory_of",
    "refuse_perfect_estimate",
]
