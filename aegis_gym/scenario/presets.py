"""Named scenarios, and the suite. A name keeps its episodes."""

from typing import Any

from aegis_gym.scenario.schema import merged


def _gated(threshold: float, **fields: Any) -> dict[str, Any]:
    """`threshold` is `gate_threshold` of the fields, to four digits."""
    return merged(fields, {"budget": {"gate_threshold": threshold}})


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
}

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
