"""Scenarios: their fields, their files and their presets."""

from aegis_gym.scenario.files import ScenarioLike, load_scenario
from aegis_gym.scenario.schema import Scenario

__all__ = ["Scenario", "ScenarioLike", "load_scenario"]
