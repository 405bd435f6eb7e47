"""A Gymnasium benchmark for scheduling edge inference. Importing it registers its ids."""

from aegis_gym import multiagent as _multiagent  # noqa: F401 (it is then aegis_gym.multiagent)
from aegis_gym.calibration import derived_threshold as _derived_threshold
from aegis_gym.calibration import gate_threshold, sample_scenario
from aegis_gym.encoding.actions import encode_action
from aegis_gym.encoding.observations import decode_observation
from aegis_gym.encoding.table import options, predicted_risk
from aegis_gym.env import AegisEdgeEnv, AegisEdgeTasksEnv, AegisOffloadEnv, AegisOffloadTasksEnv
from aegis_gym.registration import register_forms as _register_forms
from aegis_gym.scenario import Scenario, load_scenario
from aegis_gym.scenario import services as _services
from aegis_gym.systems import Grants, Measurement, Served, System
from aegis_gym.traces.cache import models_in as _models_in

__all__ = [
    "AegisEdgeEnv",
    "AegisEdgeTasksEnv",
    "AegisOffloadEnv",
    "AegisOffloadTasksEnv",
    "Grants",
    "Measurement",
    "Scenario",
    "Served",
    "System",
    "decode_observation",
    "encode_action",
    "gate_threshold",
    "load_scenario",
    "options",
    "predicted_risk",
    "sample_scenario",
]

_services.derived_threshold = _derived_threshold
_services.read_models = _models_in
_register_forms()
