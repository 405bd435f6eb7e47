"""Time each model alone, at the server and on a device, and write a scenario with those times."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from client import Client
from resnets import Models, Variant
from system import timed_on_device

from aegis_gym.scenario.template import toml_value

_WARM_UPS = 3
_ROUNDS = 60
"""The models take turns, so that a passing disturbance of the machine spoils no median."""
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


class _Sample(NamedTuple):
    device_s: float
    uploaded_bytes: int
    server_s: float


def _sample(number: int, variant: Variant, client: Client, jpeg: bytes, slowdown: float) -> _Sample:
    result, device_s = timed_on_device(variant.head or variant.tail, jpeg, slowdown)
    payload = result if variant.head else jpeg
    reply = client.ask({"kind": "task", "variant": number, "share": 1}, payload)
    return _Sample(device_s, len(payload), reply["own_s"])


def _median_ms(seconds: Sequence[float]) -> float:
    return float(f"{1000 * statistics.median(seconds[_WARM_UPS:]):.4g}")


def _profiles(
    variants: list[Variant], client: Client, images: list[bytes], slowdown: float
) -> Iterator[dict[str, Any]]:
    samples: list[list[_Sample]] = [[] for _variant in variants]
    for turn in range(_ROUNDS):
        jpeg = images[turn * len(images) // _ROUNDS]
        for number, variant in enumerate(variants):
            samples[number].append(_sample(number, variant, client, jpeg, slowdown))
    for variant, own in zip(variants, samples, strict=True):
        device_s, uploaded_bytes, server_s = zip(*own, strict=True)
        yield {
            "input_bytes": uploaded_bytes[0] if variant.head else (len(images[0]), len(images[-1])),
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
    profiles = _profiles(models.variants, client, images, slowdown)
    tables: list[dict[str, Any]] = [
        {"name": variant.name, "accuracy": accuracies[variant.source], **profile}
        for variant, profile in zip(models.variants, profiles, strict=True)
    ]
    slowest_s = max(table["server_ms"] for table in tables) / 1000
    deadlines_s = [float(f"{factor * slowest_s:.3g}") for factor in _DEADLINES]
    lines = [_SCENARIO.format(deadlines_s=deadlines_s)]
    for table in tables:
        fields = (f"{key} = {toml_value(value)}" for key, value in table.items())
        lines += ["[[models]]", *fields, ""]
    return "\n".join(lines)
