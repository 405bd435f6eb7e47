"""The two distributions of varied scenarios: around the paper's model, and around "offload"."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario.presets import OFFLOAD_PRESET, PRESETS
from aegis_gym.scenario.sections import Load

VARIED, VARIED_OFFLOAD = "varied", "varied-offload"
WIDEST: dict[str, Any] = {
    "tasks": {
        "data_bits": (1e5, 16e6),
        "cycles": (1e7, 2e9),
        "deadline_s": (0.1, 1.0),
        "user_weight": 5.0,
    },
    "budget": {"maximum": 2.0},
    "load": {"range_cycles": (0.0, 1.55e11)},
    "stress": {"load_factor": 3.0},
}
"""Its observations' bounds hold those of every varied scenario without offloading."""


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _levels(rng: Generator, top: float, count: int, step: float) -> list[float]:
    """Rising multiples of `step` up to about `top`, from evenly spaced to crowded at the bottom."""
    shape = (np.arange(1, count + 1) / count) ** rng.uniform(1, 1.6)
    return [step * max(k + 1, round(top * share / step)) for k, share in enumerate(shape)]


def _load(rng: Generator, compute_hz: float) -> dict[str, Any]:
    paper, scale = Load(), compute_hz / 155e9 * _log_uniform(rng, 0.35, 1.3)
    return {
        "low_cycles": scale * paper.low_cycles * rng.uniform(0.5, 1.4),
        "high_cycles": scale * paper.high_cycles * rng.uniform(0.6, 1.2),
        "range_cycles": [scale * end for end in paper.range_cycles],
        "persistence": 1 - _log_uniform(rng, 0.04, 0.5),
        "noise_cycles": scale * _log_uniform(rng, 1.5e9, 2.5e10),
        "low_to_high": _log_uniform(rng, 0.02, 0.15),
        "high_to_low": _log_uniform(rng, 0.06, 0.4),
    }


def varied_fields(rng: Generator, n_users: int | None, n_levels: int | None) -> dict[str, Any]:
    """All fields but the gate's threshold. Capacities follow the population and the tasks' sizes,
    so that most scenarios have contention and none is hopeless."""
    users, counts = round(_log_uniform(rng, 8, 220)), rng.integers(4, 9, 2).tolist()
    users, counts = n_users or users, [n_levels] * 2 if n_levels else counts
    data, work = _log_uniform(rng, 0.4, 2), _log_uniform(rng, 0.4, 2)
    patience = _log_uniform(rng, 0.65, 1.2)
    top_hz = 10e6 * data / patience * _log_uniform(rng, 0.6, 1.6)
    top_cycles_hz = 12e9 * work / patience * _log_uniform(rng, 0.6, 1.6)
    bandwidth_levels = _levels(rng, top_hz, counts[0], 0.5e6 * math.ceil(top_hz / 8e6))
    compute_levels = _levels(rng, top_cycles_hz, counts[1], 0.5e9 * math.ceil(top_cycles_hz / 6e9))
    bandwidth_hz = bandwidth_levels[-1] * max(1.5, users * _log_uniform(rng, 0.035, 0.45))
    compute_hz = compute_levels[-1] * max(1.5, users * _log_uniform(rng, 0.08, 0.8))
    budget, top_weight = _log_uniform(rng, 0.35, 2), _log_uniform(rng, 1, 5)
    start, bursty = int(rng.integers(10, 120)), rng.random() < 0.3
    bursts = {
        "on_slots": _log_uniform(rng, 2, 30),
        "off_slots": _log_uniform(rng, 2, 40),
        "on_factor": rng.uniform(1.2, 2.5),
        "off_factor": rng.uniform(0, 0.7),
        "shared": bool(rng.random() < 0.6),
    }
    return {
        "n_users": users,
        "capacity": {
            "bandwidth_hz": bandwidth_hz,
            "compute_hz": compute_hz,
            "base_users": users,
            "bandwidth_levels_hz": bandwidth_levels,
            "compute_levels_hz": compute_levels,
        },
        "tasks": {
            "data_bits": (7.2e6 * data * rng.uniform(0.05, 0.5), 7.2e6 * data),
            "cycles": (0.95e9 * work * rng.uniform(0.05, 0.5), 0.95e9 * work),
            "deadline_s": (0.82 * patience * rng.uniform(0.25, 0.7), 0.82 * patience),
            "weights": (1.0, (1 + top_weight) / 2, top_weight),
            "weight_probabilities": rng.dirichlet((5, 3, 2)).tolist(),
            "rate_scale": _log_uniform(rng, 0.5, 1.5),
            "bursts": bursts if bursty else None,
        },
        "mobility": {
            "radius_m": _log_uniform(rng, 120, 400),
            "speed_m_per_s": (0.5, _log_uniform(rng, 1.5, 30)),
        },
        "channel": {
            "transmit_power_w": _log_uniform(rng, 0.1, 0.5),
            "path_loss_exponent": rng.uniform(3.2, 3.7),
            "fading_correlation": 1 - _log_uniform(rng, 0.005, 0.8),
        },
        "load": _load(rng, compute_hz),
        "stress": {
            "enabled": bool(rng.random() < 0.85),
            "start_slot": start,
            "latest_start_slot": start + int(rng.integers(0, 40)),
            "duration_slots": int(rng.integers(15, 90)),
            "attenuation_db": rng.uniform(0, 12),
            "load_factor": rng.uniform(1, 2.6),
        },
        "budget": {
            "maximum": budget,
            "eta": _log_uniform(rng, 0.15, 1),
            "rho_0": budget * _log_uniform(rng, 0.0005, 0.03),
            "kappa_rec": budget * _log_uniform(rng, 0.03, 0.6),
            "risk_sensitivity": _log_uniform(rng, 3.5, 11),
            "reference_bandwidth_hz": bandwidth_levels[-1] * rng.uniform(0.3, 0.55),
            "reference_compute_hz": compute_levels[-1] * rng.uniform(0.35, 0.65),
        },
    }


def varied_offloading_fields(
    rng: Generator, n_users: int | None, n_servers: int | None
) -> dict[str, Any]:
    """The preset "offload" with other numbers of users and servers, and other capacities, devices
    and price of energy. Capacities follow the users of a server, and the area follows the servers.
    """
    preset = PRESETS[OFFLOAD_PRESET]
    users, servers = round(_log_uniform(rng, 15, 150)), int(rng.integers(1, 7))
    users, servers = n_users or users, n_servers or servers
    crowding = (users / servers) / (preset["n_users"] / preset["servers"]["count"])
    bandwidth_hz = preset["capacity"]["bandwidth_hz"] * crowding * _log_uniform(rng, 0.4, 3)
    compute_hz = preset["capacity"]["compute_hz"] * crowding * _log_uniform(rng, 0.35, 2)
    bandwidth_hz, compute_hz = max(round(bandwidth_hz, -6), 4e6), max(round(compute_hz, -9), 15e9)
    load_scale = compute_hz / preset["capacity"]["compute_hz"] * _log_uniform(rng, 0.7, 1.3)
    radius_m = preset["mobility"]["radius_m"] * math.sqrt(servers / preset["servers"]["count"])
    speed = _log_uniform(rng, 0.25, 8)
    return {
        "preset": OFFLOAD_PRESET,
        "n_users": users,
        "mobility": {"radius_m": radius_m},
        "servers": {"count": servers, "ring_m": None},
        "capacity": {"bandwidth_hz": bandwidth_hz, "compute_hz": compute_hz},
        "load": {
            name: np.multiply(cycles, load_scale).tolist()
            for name, cycles in preset["load"].items()
        },
        "device": {"compute_hz": [speed * end for end in preset["device"]["compute_hz"]]},
        "reward": {"energy_price_per_j": _log_uniform(rng, 0.03, 1)},
    }
