"""What the shipped networks met in training, and how a scenario differs from that."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.offloading import Variants
from aegis_gym.scenario.presets import OFFLOAD_PRESET, PRESETS

_ROUNDING = 0.01


class Quantity(NamedTuple):
    words: str
    unit: str
    of: Callable[[Scenario], float]


def _typical_device_ghz(scenario: Scenario) -> float:
    """0 if there is no device."""
    if (device := scenario.device) is None:
        return 0.0
    log_speed = np.mean(np.log(device.speed))
    return math.exp(np.mean(np.log(device.user_compute_hz or device.compute_hz)) + log_speed) / 1e9


USERS = Quantity("the number of users", "", lambda s: s.n_users)
SERVERS = Quantity("the number of servers", "", lambda s: s.servers.count)
DEADLINE = Quantity("the mean deadline", " s", lambda s: sum(s.tasks.deadline_s) / 2)
INPUT = Quantity("the mean input", " Mbit", lambda s: sum(s.tasks.data_bits) / 2e6)
WORKLOAD = Quantity("the mean workload", " Gcycles", lambda s: sum(s.tasks.cycles) / 2e9)
DEVICE = Quantity("a device's speed", " GHz", _typical_device_ghz)


class TrainingRanges(NamedTuple):
    spans: Mapping[Quantity, tuple[float, float]]
    variants: Mapping[str, Any]
    """The fields of the only variants that it met."""

    def differences(self, scenario: Scenario) -> list[str]:
        """A phrase for each quantity that lies outside."""
        phrases = []
        for quantity, (low, high) in self.spans.items():
            value = quantity.of(scenario)
            if low * (1 - _ROUNDING) <= value <= high * (1 + _ROUNDING):
                continue
            if quantity is DEVICE and high == 0:
                phrases.append("tasks can run on devices")
            elif quantity is DEVICE and value == 0:
                phrases.append("there are no devices")
            else:
                span = f"{low:g}" if low == high else f"{low:g} to {high:g}"
                shown = float(f"{value:.3g}") if quantity.unit else value
                phrases.append(f"{quantity.words} is {shown:g}{quantity.unit} and not {span}")
        if scenario.variants.model_copy(update={"names": None}) != Variants(**self.variants):
            phrases.append("the models have other variants")
        return phrases


_PAPERS_TASKS = {DEADLINE: (0.55, 0.55), INPUT: (4.08, 4.08), WORKLOAD: (0.515, 0.515)}
_ONE_SERVER = {SERVERS: (1, 1), DEVICE: (0, 0)}
_VARIED_TASKS = {DEADLINE: (0.333, 0.836), INPUT: (1.51, 10.8), WORKLOAD: (0.2, 1.43)}
TEN_SETTINGS = TrainingRanges({USERS: (20, 100), **_ONE_SERVER, **_PAPERS_TASKS}, {})
VARIED = TrainingRanges({USERS: (8, 220), **_ONE_SERVER, **_VARIED_TASKS}, {})
VARIED_OFFLOAD = TrainingRanges(
    {USERS: (15, 150), SERVERS: (1, 6), DEVICE: (0.0158, 0.506), **_PAPERS_TASKS},
    PRESETS[OFFLOAD_PRESET]["variants"],
)
OF_SHIPPED = {
    "ppo": TEN_SETTINGS,
    "ppo-prices": TEN_SETTINGS,
    "ppo-general": VARIED,
    "lookahead": VARIED,
    "users-ppo": VARIED,
    "offload-ppo": VARIED_OFFLOAD,
    "users-ppo-offload": VARIED_OFFLOAD,
}
"""By the name of the folder."""
