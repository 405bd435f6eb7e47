"""Expand `models` into the ordinary fields that give exactly the stated times.

A delay is cycles over hertz, so the unit of cycles is ours to choose. It matters, since the levels
and AEGIS's price of compute are absolute. A server keeps the scenario's capacity, which keeps the
price of a share of it, and all else follows from that.
"""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from aegis_gym.scenario import services
from aegis_gym.scenario.all_fields import AllFields, normalised
from aegis_gym.scenario.drafts import MODEL_KEYS, Draft
from aegis_gym.scenario.fields import about, explain, merged
from aegis_gym.scenario.models import Model, checked_models, model_title
from aegis_gym.scenario.offloading import Device, Variants
from aegis_gym.scenario.sections import Capacity, Tasks

THRESHOLD = "budget.gate_threshold"
_PAPERS_TASKS = Tasks.model_fields["cycles"].default, Tasks.model_fields["deadline_s"].default
_PAPERS_NEED_HZ = sum(_PAPERS_TASKS[0]) / sum(_PAPERS_TASKS[1])
"""The paper's mean workload over its mean deadline."""
_DEADLINE_IN_SLOTS = _PAPERS_TASKS[1][1]
"""The paper's highest deadline, in its slots of one second."""
_LOWEST_LEVEL_HZ = about(Capacity.model_fields["compute_levels_hz"]).low or 0.0
_LOAD_CYCLES = ("low_cycles", "high_cycles", "range_cycles", "noise_cycles")
_SUSPICIOUS_SHARE = 1e-3
"""A time in seconds that is taken for milliseconds is below this share of its deadline."""
_SAID_BY_MODELS = {
    "tasks.cycles": "server_ms",
    "tasks.data_bits": "input_bytes",
    "device.compute_hz": "device_ms, or device.speed",
    "device.user_compute_hz": "device_ms, or device.speed",
    "variants.data_factor": "input_bytes",
    "variants.cycles_factor": "server_ms",
    "variants.device_factor": "device_ms",
    "variants.head_factor": "head_ms",
    "variants.accuracy": "accuracy",
    "variants.names": "name",
}
"""The fields that only `models` may set, and what to change instead."""
_UNITS_QUESTION = "Are the models' times in milliseconds, and is tasks.deadline_s in seconds?"


@dataclass(frozen=True)
class Expansion:
    draft: Draft
    """What the user gave. A changed copy of the scenario is expanded from it again."""
    derived: dict[str, Any]
    """The fields that follow from the models, but for the gate's threshold."""

    @property
    def models(self) -> tuple[Model, ...]:
        return self.draft.fields["models"]

    @property
    def derives_threshold(self) -> bool:
        return THRESHOLD not in self.draft.stated

    @property
    def fields(self) -> dict[str, Any]:
        return merged(self.draft.ordinary_fields, self.derived)


def _checked(draft: Draft) -> AllFields:
    """Before the expansion, the sections need not agree with each other."""
    fields = normalised(draft.ordinary_fields)
    try:
        return AllFields(**fields)
    except ValidationError as error:
        raise ValueError(explain(error, AllFields, fields)) from None


def _models_of(fields: Mapping[str, Any]) -> tuple[Model, ...]:
    models, path = (fields.get(key) for key in MODEL_KEYS)
    if path is None:
        return checked_models(models)
    if models is not None:
        raise ValueError("give models or models_file, not both")
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"models_file must be the path of one file, got {path!r:.60}")
    try:
        return checked_models(services.read_models(Path(path).expanduser()))
    except ValueError as error:
        raise ValueError(f"models_file {os.fspath(path)}: {error}") from None


def _refuse_second_statements(draft: Draft) -> None:
    faults = []
    for path, instead in _SAID_BY_MODELS.items():
        title, name = path.split(".")
        section = draft.fields.get(title)
        value = section.get(name) if isinstance(section, Mapping) else getattr(section, name, None)
        if path in draft.stated and value is not None:
            faults.append(
                f"{path} and models state the same thing; leave out {path}, and use the models' "
                f"{instead}"
            )
    if faults:
        raise ValueError("\n".join(faults))


def _device_of(models: tuple[Model, ...], given: AllFields, draft: Draft) -> Device | None:
    """There is a device if a model uses it, unless the user says otherwise."""
    if given.device is None and "device" in draft.stated:
        for number, model in enumerate(models):
            if model.head_ms:
                raise ValueError(
                    f"{model_title(number, model.name)}: head_ms needs a device, but the scenario "
                    "turns the section device off"
                )
        return None
    if any(model.device_ms or model.head_ms for model in models):
        return given.device or Device()
    if unused := sorted(path for path in draft.stated if path.startswith("device.")):
        warnings.warn(
            f"no model has device_ms or head_ms, so there is no device for {', '.join(unused)}",
            stacklevel=1,
        )
    return None


def _check_times(models: tuple[Model, ...], given: AllFields, device: Device | None) -> None:
    """Compare each model's time with the deadlines, if it met no upload and no wait."""
    server_speed = np.max(given.servers.speed) * given.resource_scale
    device_speed = np.max(device.speed) if device else 1.0
    times_ms = []
    for model in models:
        time_ms = model.server_ms / server_speed + (model.head_ms or 0) / device_speed
        if device and model.device_ms:
            time_ms = min(time_ms, model.device_ms / device_speed)
        times_ms.append(time_ms)
    deadlines_ms = np.multiply(given.tasks.deadline_s, 1000)
    if min(times_ms) > deadlines_ms[1]:
        fastest = int(np.argmin(times_ms))
        raise ValueError(
            f"no model can meet any deadline. The fastest is "
            f"{model_title(fastest, models[fastest].name)}, which needs {min(times_ms):g} ms, and "
            f"tasks.deadline_s reaches only {deadlines_ms[1]:g} ms. {_UNITS_QUESTION}"
        )
    if max(times_ms) < _SUSPICIOUS_SHARE * deadlines_ms.mean():
        warnings.warn(
            f"the slowest model needs only {max(times_ms):g} ms, and the mean deadline is "
            f"{deadlines_ms.mean():g} ms. {_UNITS_QUESTION}",
            stacklevel=1,
        )


def _device_hz(models: tuple[Model, ...], compute_hz: float) -> float:
    """Any speed would give the stated times. With this one, the first model that can run on the
    device has the same cycles there as at a server."""
    for model in models:
        if model.device_ms:
            return compute_hz * model.server_ms / model.device_ms
    return compute_hz * models[0].server_ms / max(model.head_ms or 0 for model in models)


def _variants(models: tuple[Model, ...], workloads_per_ms: float) -> dict[str, Any]:
    """`workloads_per_ms` is the device's speed, in workloads of the first model. It is 0 if there
    is no device."""
    first = models[0]
    fields = dict.fromkeys(Variants.model_fields) | {
        "names": [model.name for model in models],
        "accuracy": [model.accuracy for model in models],
        "data_factor": [model.mean_input_bytes / first.mean_input_bytes for model in models],
        "cycles_factor": [model.server_ms / first.server_ms for model in models],
    }
    if workloads_per_ms:
        fields["device_factor"] = [(model.device_ms or 0) * workloads_per_ms for model in models]
    if any(model.head_ms for model in models):
        fields["head_factor"] = [(model.head_ms or 0) * workloads_per_ms for model in models]
    return fields


def _compute_amounts(given: AllFields, cycles: float, compute_hz: float) -> dict[str, Any]:
    """The levels and the reference take the same share of a deadline as in the paper, as far as
    the servers allow."""
    levels_hz = np.array(given.capacity.compute_levels_hz)
    capacities_hz = compute_hz * np.array(given.servers.speed) * given.resource_scale
    factor = cycles / np.mean(given.tasks.deadline_s) / _PAPERS_NEED_HZ
    factor = max(factor, _LOWEST_LEVEL_HZ / levels_hz[0])
    factor = min(factor, capacities_hz.max() / levels_hz[-1])
    reference_hz = min(factor * given.budget.reference_compute_hz, capacities_hz.min())
    return {
        "capacity": {"compute_levels_hz": (factor * levels_hz).tolist()},
        "budget": {"reference_compute_hz": float(reference_hz)},
    }


def _without(derived: dict[str, Any], stated: frozenset[str]) -> dict[str, Any]:
    return {
        title: {name: value for name, value in section.items() if f"{title}.{name}" not in stated}
        for title, section in derived.items()
    }


def expand(draft: Draft) -> Expansion:
    models = _models_of(draft.fields)
    _refuse_second_statements(draft)
    given = _checked(draft)
    device = _device_of(models, given, draft)
    _check_times(models, given, device)
    compute_hz = given.capacity.compute_hz
    if isinstance(compute_hz, tuple):
        raise ValueError(
            "capacity.compute_hz has a value for each server, so we cannot tell which of them "
            "takes the models' server_ms. Give one number for it, and give servers.speed a factor "
            "for each server"
        )

    cycles = compute_hz * models[0].server_ms / 1000
    device_hz = _device_hz(models, compute_hz) if device else 0.0
    slot_s = given.slot_s
    if "slot_s" not in draft.stated:
        slot_s = given.tasks.deadline_s[1] / _DEADLINE_IN_SLOTS
    # Every preset's load is for a slot of one second.
    load = {name: np.multiply(getattr(given.load, name), slot_s).tolist() for name in _LOAD_CYCLES}
    derived = _without(_compute_amounts(given, cycles, compute_hz) | {"load": load}, draft.stated)
    derived |= {
        "slot_s": slot_s,
        "tasks": {
            "cycles": (cycles, cycles),
            "data_bits": [8 * size for size in models[0].input_range_bytes],
        },
        "variants": _variants(models, device_hz / 1000 / cycles),
        "device": device and {"compute_hz": (device_hz, device_hz), "user_compute_hz": None},
    }
    # A checked section cannot change, and it keeps the traces that were read for it.
    checked = {name: getattr(given, name) for name in draft.ordinary_fields}
    return Expansion(Draft(checked | {"models": models}, draft.stated), derived)
