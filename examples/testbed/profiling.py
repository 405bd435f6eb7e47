"""Time each model alone, at the server and on a device, and write a scenario with those times."""

import json
import statistics
from collections.abc import Mapping
from typing import Any

from client import Client
from resnets import Models, Variant
from system import timed_on_device

_WARM_UPS = 3
_REPEATS = 15
_DEADLINES = (1.5, 4.5)
"""In multiples of the slowest model's time at the server, so they follow the machine."""
_SCENARIO = """\
preset = "offload"
n_users = 6
n_slots = 24
outage = false

[servers]
count = 1
backlog = false

[tasks]
deadline_s = {deadlines_s}

[stress]
start_slot = 9
duration_slots = 8

[metrics]
baseline_slots = 8
smoothing_slots = 4
"""


def _median_ms(seconds: list[float]) -> float:
    return float(f"{1000 * statistics.median(seconds[_WARM_UPS:]):.4g}")


def _profile(
    number: int, variant: Variant, client: Client, images: list[bytes], slowdown: float
) -> dict[str, Any]:
    server_s, device_s = [], []
    for repeat in range(_WARM_UPS + _REPEATS):
        jpeg = images[repeat * len(images) // (_WARM_UPS + _REPEATS)]
        result, seconds = timed_on_device(variant.head or variant.tail, jpeg, slowdown)
        payload = result if variant.head else jpeg
        device_s.append(seconds)
        server_s.append(
            client.ask({"kind": "task", "variant": number, "share": 1}, payload)["own_s"]
        )
    return {
        "input_bytes": len(payload) if variant.head else [len(images[0]), len(images[-1])],
        "server_ms": _median_ms(server_s),
        "head_ms" if variant.head else "device_ms": _median_ms(device_s),
    }


def profiled_scenario(
    models: Models,
    accuracies: Mapping[str, float],
    client: Client,
    images: list[bytes],
    slowdown: float,
) -> str:
    """The text of a scenario file. `accuracies` has an entry for each model's source."""
    tables: list[dict[str, Any]] = [
        {"name": variant.name, "accuracy": accuracies[variant.source]}
        | _profile(number, variant, client, images, slowdown)
        for number, variant in enumerate(models.variants)
    ]
    slowest_s = max(table["server_ms"] for table in tables) / 1000
    deadlines_s = [float(f"{factor * slowest_s:.3g}") for factor in _DEADLINES]
    lines = [_SCENARIO.format(deadlines_s=deadlines_s)]
    for table in tables:
        fields = (
            f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()
        )
        lines += ["[[models]]", *fields, ""]
    return "\n".join(lines)
