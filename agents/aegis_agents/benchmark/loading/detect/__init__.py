"""Detect how a user's model was trained, from its spaces, its files and its environment.

The result is the `Agent` that the user could have written. What is detected here is promised, but
this folder does not grow: a new case gets an error that shows the `Agent(...)` line to write.
"""

from aegis_agents.benchmark.loading.detect.completing import complete_agent, rules_of_training
from aegis_agents.benchmark.loading.detect.files import files_of, with_loaded_models
from aegis_agents.benchmark.loading.detect.layers import (
    check_stated_wrappers,
    has_own_masks,
    warn_of_training,
)
from aegis_agents.benchmark.loading.detect.model import network_of

__all__ = [
    "check_stated_wrappers",
    "complete_agent",
    "files_of",
    "has_own_masks",
    "network_of",
    "rules_of_training",
    "warn_of_training",
    "with_loaded_models",
]
