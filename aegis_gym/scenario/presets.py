"""Named scenarios, and the suite. A name keeps its episodes."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from aegis_gym.scenario.fields import merged


def _gated(threshold: float, **fields: Any) -> dict[str, Any]:
    """`threshold` is `gate_threshold` of the fields, to four digits."""
    return merged(fields, {"budget": {"gate_threshold": threshold}})


OFFLOAD_PRESET = "offload"
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "no-stress": {"stress": {"enabled": False}},
    "channel-stress": {"stress": {"load_factor": 1.0}},
    "load-stress": {"stress": {"attenuation_db": 0.0}},
    "random-stress": {"stress": {"start_slot": 31, "latest_start_slot": 91}},
    "light": _gated(0.6018, n_users=20),
    "crowded": _gated(0.5918, n_users=100),
    "large": _gated(0.5911, n_users=200, resources="scaled"),
    "scarce-compute": _gated(
        0.5834,
        capacity={"bandwidth_hz": 120e6, "compute_hz": 80e9},
        load={
            "low_cycles": 1.2e10,
            "high_cycles": 3.7e10,
            "range_cycles": (2.5e9, 6e10),
            "noise_cycles": 2e9,
        },
    ),
    "tight-budgets": _gated(0.5975, budget={"maximum": 0.6, "eta": 0.8, "kappa_rec": 0.06}),
    "fast-fading": _gated(0.5970, channel={"fading_correlation": 0.6}),
    "noisy-load": _gated(0.6284, load={"noise_cycles": 1.5e10, "persistence": 0.7}),
    "bursty": _gated(0.5991, tasks={"bursts": {}}),
    OFFLOAD_PRESET: _gated(
        0.4174,
        n_users=60,
        mobility={"radius_m": 350.0},
        servers={"count": 3, "ring_m": 175.0, "backlog": True},
        capacity={"bandwidth_hz": 16e6, "compute_hz": 60e9},
        load={
            "low_cycles": 7e9,
            "high_cycles": 22e9,
            "range_cycles": (1.5e9, 33e9),
            "noise_cycles": 1.2e9,
        },
        outage={"start_slot": 81, "duration_slots": 30},
        device={"compute_hz": (2e7, 2e8), "power_w": 2.0},
        # EfficientDet-D3, D1 and D0 (Tan, Pang and Le, CVPR 2020): pixels, operations and COCO AP.
        variants={
            "data_factor": (1.0, 0.510, 0.327),
            "cycles_factor": (1.0, 0.245, 0.102),
            "accuracy": (1.0, 0.853, 0.728),
        },
        reward={"energy_price_per_j": 0.25},
    ),
}


def _offload(threshold: float, load_scale: float = 1.0, **changes: Any) -> dict[str, Any]:
    """The preset "offload" with changes. The load follows a changed compute by `load_scale`."""
    usual = PRESETS[OFFLOAD_PRESET]
    load = {name: np.multiply(one, load_scale).tolist() for name, one in usual["load"].items()}
    return _gated(threshold, **merged(usual, changes | {"load": load}))


_AROUND_OFFLOAD = {
    "offload-one-server": _offload(
        0.6229,
        load_scale=3.0,
        servers={"count": 1, "ring_m": 0.0},
        capacity={"bandwidth_hz": 48e6, "compute_hz": 180e9},
        outage=None,
    ),
    "offload-many-servers": _offload(
        0.2958,
        load_scale=0.4,
        servers={"count": 8, "ring_m": 220.0},
        capacity={"bandwidth_hz": 6e6, "compute_hz": 24e9},
    ),
    "offload-unequal-servers": _offload(
        0.4235, capacity={"bandwidth_hz": (28e6, 14e6, 6e6), "compute_hz": (35e9, 55e9, 110e9)}
    ),
    "offload-scarce-compute": _offload(
        0.4174, load_scale=0.4, capacity={"bandwidth_hz": 48e6, "compute_hz": 24e9}
    ),
    "offload-scarce-bandwidth": _offload(0.4174, capacity={"bandwidth_hz": 6e6}),
    "offload-dear-energy": _offload(0.4174, reward={"energy_price_per_j": 2.0}),
    "offload-fast-devices": _offload(0.4174, device={"compute_hz": (2e8, 2e9)}),
    "offload-fast-users": _offload(
        0.4172, mobility={"speed_m_per_s": (15.0, 35.0)}, channel={"fading_correlation": 0.6}
    ),
    "offload-long-outage": _offload(0.4174, outage={"start_slot": 31, "duration_slots": 120}),
}
PRESETS |= _AROUND_OFFLOAD


def over_preset(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, laid over those of the preset that they name under `preset`."""
    own = dict(fields)
    if (name := own.pop("preset", None)) is None:
        return own
    if not isinstance(name, str) or name not in PRESETS:
        (nearest,) = difflib.get_close_matches(str(name), PRESETS, n=1, cutoff=0)
        raise ValueError(f"preset = {name!r:.60} is none of {', '.join(PRESETS)}; try {nearest}")
    return merged(
        {"servers": {}} | PRESETS[name], own
    )  # To name a preset is to choose its servers.


SUITE_VERSION = 1
SUITE = (
    "paper",
    "light",
    "crowded",
    "large",
    "random-stress",
    "scarce-compute",
    "tight-budgets",
    "fast-fading",
    "noisy-load",
    "bursty",
)
SUITES = {"paper": SUITE, OFFLOAD_PRESET: (OFFLOAD_PRESET, *_AROUND_OFFLOAD)}
"""By the preset of their problem. Both have the version `SUITE_VERSION`."""
