"""Check what a real system reports. An impossible value is an error. A value that is possible, but
outside the scenario's range, is used as it is, with a warning."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.systems.protocol import Measurement, Served
from aegis_gym.world.arrays import GAIN_RANGE, max_load_cycles
from aegis_gym.world.arrivals import SIZES

MODELLED_ENERGY = "no energy_j"
MODELLED_BACKLOG = "no backlog"
"""Topics of remarks. Result folders store them."""
_ROUNDING = 1e-9
_SHORTEST_S = np.finfo(float).tiny
"""The core takes a delay of 0 for a rejection."""
_USERS, _SERVERS, _LINKS = ("user",), ("server",), ("user", "server")
"""The axes of a field."""


class Reading(NamedTuple):
    """A checked measurement, in the shapes of a world's row."""

    active: Array
    sizes: dict[str, Array]
    gain: Array
    load_cycles: Array
    backlog_cycles: Array | None


class _Field(NamedTuple):
    name: str
    values: Array
    axes: tuple[str, ...]
    when: str

    def first(self, where: Array) -> str:
        """The first entry of `where`, in words."""
        index = np.argwhere(where)[0]
        whose = " at ".join(f"{axis} {k}" for axis, k in zip(self.axes, index, strict=True))
        return f"{self.name} = {self.values[tuple(index)]:g} for {whose} {self.when}"

    def require(self, is_possible: Array, rule: str) -> None:
        if not is_possible.all():
            raise ValueError(f"the system gave {self.first(~is_possible)}; {rule}")


class Reader:
    """It reads the reports of one system. Its messages count slots from 1, as the task log does."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._counts = {"user": scenario.n_users, "server": scenario.servers.count}
        self._most_load_cycles = max_load_cycles(scenario)
        self._most_backlog_cycles = scenario.slot_s * scenario.server_compute_hz
        self.remarks: dict[str, str] = {}
        """By topic, the sentences that a reader of the results should know."""
        self._warned: set[str] = set()

    def measurement(self, given: Any, slot: int) -> Reading:
        """`slot` is the number of slots that were played."""
        when = f"in slot {slot + 1}" if slot < self._scenario.n_slots else f"after slot {slot}"
        _require_type(given, Measurement, "measure", when)
        flags = self._field(given, "active", _USERS, when)
        flags.require((flags.values == 0) | (flags.values == 1), "it must be True or False")
        active = flags.values == 1
        sizes = {name: self._size(given, name, active, when) for name in SIZES}
        gain = self._field(given, "gain", _LINKS, when)
        gain.require(
            (gain.values >= 0) & (gain.values <= GAIN_RANGE[1]),
            "a gain is a power ratio from 0 to 1. If yours is in dB, give 10 ** (gain_db / 10)",
        )
        load = self._cycles_at_servers(given, "load_cycles", when)
        self._note_outside(load, 0, self._most_load_cycles, "load.range_cycles")
        gain_by_server = np.maximum(gain.values.T, GAIN_RANGE[0])  # Both say that there is no link.
        return Reading(active, sizes, gain_by_server, load.values, self._backlog(given, when))

    def served(self, given: Any, admitted: Array, slot: int) -> tuple[Array, Array | None]:
        """Each user's delay, and its energy if that was measured. Both are 0 unless `admitted`."""
        when = f"in slot {slot + 1}"
        _require_type(given, Served, "serve", when)
        delay = self._field(given, "delay_s", _USERS, when)
        delay.require(
            (delay.values >= 0) | ~admitted,
            "an admitted task's delay is 0 or more, or inf if it never came back",
        )
        if (is_instant := admitted & (delay.values == 0)).any():
            self._warn("no delay", f"The system gave {delay.first(is_instant)}, which is on time.")
        delay_s = np.where(admitted, np.maximum(delay.values, _SHORTEST_S), 0.0)
        if given.energy_j is None:
            self.remarks[MODELLED_ENERGY] = "The energy is the model's, and was not measured."
            return delay_s, None
        energy = self._field(given, "energy_j", _USERS, when)
        energy.require(_is_amount(energy.values) | ~admitted, "it must be finite, and 0 or more")
        return delay_s, np.where(admitted, energy.values, 0.0)

    def _field(self, given: Any, name: str, axes: tuple[str, ...], when: str) -> _Field:
        value = getattr(given, name)
        shape = tuple(self._counts[axis] for axis in axes)
        if (values := _numbers(value)) is None:
            raise ValueError(f"the system gave {name} = {value!r:.60} {when}; give real numbers")
        if values.shape == ():
            values = np.full(shape, values)
        elif axes == _LINKS and (*values.shape, 1) == shape:
            values = values[:, None]
        elif values.shape != shape:
            raise ValueError(
                f"the system gave {name} of shape {values.shape} {when}; give one number, or the "
                f"shape {shape}, with an entry for each {' and '.join(axes)}"
            )
        return _Field(name, values, axes, when)

    def _size(self, given: Measurement, name: str, active: Array, when: str) -> Array:
        low, high = getattr(self._scenario.tasks, name)
        if name != "deadline_s" and getattr(given, name) is None:
            if low < high:
                self.remarks[f"no {name}"] = (
                    f"The system gave no {name}, so tasks have the middle of the scenario's range."
                )
            return active * ((low + high) / 2)
        size = self._field(given, name, _USERS, when)
        is_positive = (size.values > 0) & (size.values < np.inf)
        size.require(is_positive | ~active, "for a user with a task, it must be finite and above 0")
        of_tasks = size._replace(values=np.where(active, size.values, low))
        self._note_outside(of_tasks, low, high, f"tasks.{name}")
        return active * of_tasks.values

    def _cycles_at_servers(self, given: Measurement, name: str, when: str) -> _Field:
        cycles = self._field(given, name, _SERVERS, when)
        cycles.require(_is_amount(cycles.values), "it must be finite, and 0 or more")
        return cycles

    def _backlog(self, given: Measurement, when: str) -> Array | None:
        has_backlog = self._scenario.servers.backlog
        if given.backlog_cycles is None:
            if has_backlog:
                self.remarks[MODELLED_BACKLOG] = "The backlog is the model's, and was not measured."
            return None
        backlog = self._cycles_at_servers(given, "backlog_cycles", when)
        backlog.require(
            (backlog.values == 0) | has_backlog,
            "the scenario has no backlog. Set servers.backlog = true, or add it to load_cycles",
        )
        self._note_outside(backlog, 0, self._most_backlog_cycles, "slot_s")
        return backlog.values

    def _note_outside(self, field: _Field, low: float, high: Any, setting: str) -> None:
        values = field.values
        is_outside = (values < low * (1 - _ROUNDING)) | (values > high * (1 + _ROUNDING))
        if field.name not in self.remarks and is_outside.any():
            highest = np.broadcast_to(high, values.shape)[is_outside][0]
            self._warn(
                field.name,
                f"The system gave {field.first(is_outside)}, which is outside the scenario's range "
                f"from {low:g} to {highest:g}. Such values are not clipped, so an observation can "
                f"leave its space. Check the unit, or change the scenario's {setting}.",
            )

    def _warn(self, topic: str, sentences: str) -> None:
        self.remarks.setdefault(topic, sentences)
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(sentences, stacklevel=1)


def _require_type(given: Any, kind: type, method: str, when: str) -> None:
    if not isinstance(given, kind):
        raise ValueError(
            f"the system's {method}() must return an aegis_gym.{kind.__name__}, but it gave "
            f"{given!r:.60} {when}"
        )


def _numbers(value: Any) -> Array | None:
    """A copy as floats, or None if these are no real numbers. None and masked entries are NaN."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
    try:
        if np.asarray(value).dtype.kind not in "fiubO":
            return None
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        return np.asarray(value).astype(float)
    except (TypeError, ValueError, OverflowError):
        return None


def _is_amount(values: Array) -> Array:
    return (values >= 0) & (values < np.inf)
