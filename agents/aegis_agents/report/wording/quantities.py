"""A swept field as a paper writes it: "Bandwidth (MHz)" with 7, not capacity.bandwidth_hz with
7e6."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from aegis_agents.benchmark.settings import FACTOR_SUFFIX, field_at
from aegis_gym.scenario.fields import about

_NAMES = {
    "n_users": "Users",
    "n_slots": "Episode length",
    "slot_s": "Slot length",
    "capacity.bandwidth_hz": "Bandwidth",
    "capacity.compute_hz": "Compute",
    "capacity.bandwidth_levels_hz": "Bandwidth levels",
    "capacity.compute_levels_hz": "Compute levels",
    "tasks.data_bits": "Input size",
    "tasks.cycles": "Workload",
    "tasks.deadline_s": "Deadline",
    "tasks.rate_scale": "Arrival-rate factor",
    "mobility.radius_m": "Cell radius",
    "mobility.speed_m_per_s": "User speed",
    "channel.transmit_power_w": "Transmit power",
    "channel.noise_dbm_per_hz": "Noise density",
    "channel.path_loss_exponent": "Path-loss exponent",
    "channel.fading_correlation": "Fading correlation",
    "load.low_cycles": "Low background load",
    "load.high_cycles": "High background load",
    "budget.maximum": "Full budget",
    "budget.eta": "Budget cost of risk η",
    "budget.rho_0": "Base refill ρ₀",
    "budget.kappa_rec": "Recovery refill κ",
    "budget.risk_sensitivity": "Risk sensitivity",
    "budget.gate_threshold": "Gate threshold",
    "scheduler.alpha_per_mhz": "Bandwidth price α (1/MHz)",  # noqa: RUF001
    "scheduler.beta_per_ghz": "Compute price β (1/GHz)",
    "scheduler.gamma": "Risk price γ",  # noqa: RUF001
    "scheduler.lyapunov_weight": "Lyapunov weight",
    "scheduler.lyapunov_target": "Lyapunov target",
    "scheduler.margin": "Deadline margin",
    "scheduler.risk_aversion": "Risk aversion",
    "estimate.delay_slots": "Estimation delay",
    "estimate.noise_db": "Estimation error",
    "reward.energy_price_per_j": "Energy price",
    "servers.count": "Servers",
    "servers.speed": "Server speed factor",
    "device.speed": "Device speed factor",
    "servers.ring_m": "Distance of servers from the centre",
}
"""Any other field is named after its path."""
_UNIT_SUFFIX = re.compile(r"_(hz|s|m|w|db|dbm|bits|slots|cycles)$")
_PREFIXES = {-2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G", 4: "T"}
_THOUSANDS = {"Hz": (0, 4), "W": (-2, 0), "s": (-2, 0), "bits": (0, 4), "cycles": (0, 4)}
"""The units that take a prefix, and the powers of 1,000 that they may have."""


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str = ""
    scale: float = 1.0
    """A raw value over this is in `unit`."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def number(self, raw: float) -> str:
        return f"{raw / self.scale:.8g}"

    def amount(self, raw: float) -> str:
        return f"{self.number(raw)} {self.unit}".rstrip()


def lower_first(words: str) -> str:
    """Names such as TIR and Jain's keep their capitals."""
    is_name = words[:2].isupper() or words.startswith(("Jain", "Lyapunov"))
    return words if is_name else words[:1].lower() + words[1:]


_OF_A_MODEL = {
    "accuracy": "Accuracy",
    "input_bytes": "Input size",
    "server_ms": "Server time",
    "device_ms": "Device time",
    "head_ms": "Head time",
}


def _name_of(path: str) -> str:
    if found := re.fullmatch(r"models\.(\d+)\.(\w+)", path):
        return f"{_OF_A_MODEL[found[2]]} of model {found[1]}"
    words = _UNIT_SUFFIX.sub("", path).replace(".", " ").replace("_", " ")
    return _NAMES.get(path, words.capitalize())


def quantity_of(column: str, values: Iterable[float]) -> Quantity:
    """`column` is a swept column of episodes.csv. Its largest value sets the unit's prefix."""
    if (field := field_at(column)) is None:
        if column.endswith(FACTOR_SUFFIX) and field_at(path := column.removesuffix(FACTOR_SUFFIX)):
            return Quantity(f"Factor on {lower_first(_name_of(path))}")
        policy, _, parameter = column.rpartition(".")
        name = _NAMES.get(f"scheduler.{parameter}") if policy.startswith("aegis") else None
        return Quantity(f"{name or parameter.replace('_', ' ').capitalize()} of {policy}")
    unit, largest = about(field).unit, max(map(abs, values))
    lowest, highest = _THOUSANDS.get(unit, (0, 0))
    power = min(max(math.floor(math.log10(largest or 1) / 3), lowest), highest)
    return Quantity(_name_of(column), _PREFIXES[power] + unit, 1000.0**power)
