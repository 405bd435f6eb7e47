"""A Gymnasium benchmark for scheduling edge inference. Importing it registers AegisEdge-v0."""

import gymnasium as _gym

from aegis_gym.calibration import gate_threshold
from aegis_gym.encoding.actions import encode_action
from aegis_gym.encoding.candidates import predicted_risk
from aegis_gym.encoding.observations import decode_observation
from aegis_gym.env import AegisEdgeEnv
from aegis_gym.scenario import Scenario, load_scenario

__all__ = [
    "AegisEdgeEnv",
    "Scenario",
    "decode_observation",
    "encode_action",
    "gate_threshold",
    "load_scenario",
    "predicted_risk",
]

_gym.register(
    "AegisEdge-v0",
    entry_point="aegis_gym.env:AegisEdgeEnv",
    vector_entry_point="aegis_gym.vector:AegisEdgeVectorEnv",
)
