"""Scenarios that are made from models."""

from aegis_gym import Scenario

WHOLE = {
    "name": "large",
    "accuracy": 0.9,
    "input_bytes": [20_000, 40_000],
    "server_ms": 6.5,
    "device_ms": 30.4,
}
SERVER_ONLY = {"name": "medium", "accuracy": 0.8, "input_bytes": 15_000, "server_ms": 3.2}
SPLIT = {"name": "cut", "accuracy": 0.9, "input_bytes": 6_000, "server_ms": 4.1, "head_ms": 9.0}
SMALL_MODEL = {
    "name": "small",
    "accuracy": 0.6,
    "input_bytes": 30_000,
    "server_ms": 2.1,
    "device_ms": 8.2,
}
MODELS = [WHOLE, SERVER_ONLY, SPLIT, SMALL_MODEL]
PERIODS = {"start_slot": 5, "duration_slots": 4}
BRIEF = {
    "n_users": 6,
    "n_slots": 14,
    "tasks": {"deadline_s": (0.02, 0.05)},
    "stress": PERIODS,
    "outage": PERIODS,
    "budget": {"gate_threshold": 0.6},
}
"""It states the threshold, which would take most of a test's time."""


def with_models(models=MODELS, **changes):
    return Scenario(preset="offload", models=models, **BRIEF).replace(**changes)
