"""Say what was read from a trace, so that an absurd reading shows at once."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.trace_sections import ChannelTrace, Log, RequestTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import places_of, traces_of
from aegis_gym.traces.places import NearestSites, Tracks, all_places
from aegis_gym.traces.replay import Recording, Windows

_MAX_LISTED = 4


@dataclass(frozen=True)
class Quantity:
    """How a trace's values are shown: `factor` x value + `offset`, in `unit`."""

    name: str
    unit: str
    factor: float = 1.0
    offset: float = 0.0

    def of(self, values: Array) -> Array:
        return self.factor * values + self.offset


def quantity_of(log: Log) -> Quantity:
    if isinstance(log, RequestTrace):
        return Quantity("requests", "a slot")
    if not isinstance(log, ChannelTrace):
        return Quantity("utilisation", "%", factor=100)
    return {
        "rsrp": Quantity("RSRP", "dBm", offset=log.reference_power_dbm),
        "sinr": Quantity("SINR", "dB"),
        "throughput": Quantity("throughput", "Mbit/s", factor=1e-6),
    }[log.quantity]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _duration(seconds: float) -> str:
    for size_s, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size_s:
            return f"{_number(seconds / size_s)} {unit}"
    return f"{_number(seconds)} s"


def _range(values: Array) -> str:
    least, median, greatest = map(_number, np.quantile(values, [0, 0.5, 1]))
    return f"least {least}, median {median}, greatest {greatest}"


def _length_s(recording: Recording) -> float:
    return sum(times_s[-1] + recording.resolution_s for times_s, _ in recording.stretches)


def _listed(items: list[str]) -> str:
    further = len(items) - _MAX_LISTED
    return ", ".join(items[:_MAX_LISTED]) + (f" and {further} more" if further > 0 else "")


def _request_lines(recordings: list[Recording]) -> list[str]:
    """The range is over seconds, or over the log's own intervals if they are longer."""
    total, rates, intervals_s = 0, [], set()
    for recording in recordings:
        interval_s = max(recording.resolution_s, 1.0)
        intervals_s.add(interval_s)
        for times_s, values in recording.stretches:
            counts = values[:, -1] if recording.has_counts else None
            by_interval = np.bincount((times_s / interval_s + 1e-6).astype(np.int64), counts)
            total += int(by_interval.sum())
            rates.append(by_interval / interval_s)
    mean = total / max(sum(map(_length_s, recordings)), 1e-9)
    lines = [f"requests: {total:,} in all, {_number(mean)} a second on average"]
    over = _duration(max(intervals_s)) if intervals_s != {1.0} else "1 s"
    return [*lines, f"requests a second, over each {over}: {_range(np.concatenate(rates))}"]


def _files(recordings: list[Recording]) -> list[str]:
    return list(dict.fromkeys(one.name for one in recordings if one.stretches))


def _unit_lines(recordings: list[Recording]) -> list[str]:
    units = Counter(unit for one in recordings for unit in dict.fromkeys(one.notes.units))
    several = len(_files(recordings)) > 1
    common = units.most_common(2 * _MAX_LISTED)
    return [f"unit: {unit}" + f" ({count} files)" * several for unit, count in common]


def _map_lines(places: NearestSites | Tracks) -> list[str]:
    area = places.area
    read_m = area.metres(all_places(places.recordings))
    east = f"{read_m.real.min():z,.0f} to {read_m.real.max():z,.0f} m"
    north = f"{read_m.imag.min():z,.0f} to {read_m.imag.max():z,.0f} m"
    return [
        *_unit_lines(places.recordings),
        f"centre: {area.in_words(area.centre)}, with a radius of {area.radius_m:g} m",
        f"extent of what was read: {east} east of the centre, and {north} north",
    ]


def _site_lines(sites: NearestSites) -> list[str]:
    read, files = all_places(sites.recordings).size, _listed(_files(sites.recordings))
    return [
        f"sites: {read:,} read from {files}; the nearest {sites.position_m.size} are kept",
        *_map_lines(sites),
        f"servers' distance from the centre (m): {_range(np.abs(sites.position_m))}",
    ]


def _track_lines(tracks: Tracks, slot_s: float) -> list[str]:
    recordings, files = tracks.recordings, _listed(_files(tracks.recordings))
    what, read = "recordings", sum(bool(one.stretches) for one in recordings)
    if tracks.still_m.size:
        what, read = "users who stand still", all_places(recordings).size
    kept = len(tracks.tracks) + tracks.still_m.size
    lines = [f"{what}: {read:,} read from {files}; {kept:,} are in the area, and are kept"]
    lines += _map_lines(tracks)
    if lengths_s := [np.ptp(one.slots) * tracks.step_s for one in tracks.tracks]:
        lines.append(f"length of a kept recording (s): {_range(np.array(lengths_s))}")
    if tracks.steps_m.size:
        lines.append(f"users' speed (m/s): {_range(tracks.steps_m / slot_s)}")
    return [*lines, f"users are present for {tracks.present_share:.0%} of the time"]


def _lines(log: Log, windows: Windows) -> list[str]:
    recordings = [one for one in windows.recordings if one.stretches]
    stretches = [stretch for one in recordings for stretch in one.stretches]
    lengths_s = list(map(_length_s, recordings))
    steps_s = np.concatenate([np.diff(times_s) for times_s, _ in stretches])
    lines = [
        f"recordings: {len(recordings):,} ({len(windows.used):,} long enough for an episode), "
        f"from {_listed(_files(recordings))}",
        f"duration: {_duration(sum(lengths_s))}",
    ]
    if len(recordings) > 1:
        lines[-1] += (
            f" in all, each from {_duration(min(lengths_s))} to {_duration(max(lengths_s))}"
        )
    if (steps_s > 0).any():
        lines.append(f"interval between samples: {_duration(np.median(steps_s[steps_s > 0]))}")
    lines += _unit_lines(windows.recordings)
    if isinstance(log, RequestTrace):
        lines += _request_lines(recordings)
    else:
        quantity = quantity_of(log)
        values = quantity.of(np.concatenate([values for _, values in stretches]))
        lines.append(f"{quantity.name} ({quantity.unit}): {_range(values)}")
    return [*lines, f"an episode replays {_duration((windows.rows - 1) * windows.step_s)} of it"]


def summaries_of(scenario: Scenario) -> dict[str, list[str]]:
    """For each trace, by the name of its section, a few lines on what was read."""
    found = {}
    for name, (log, windows) in traces_of(scenario).items():
        key = "summary", windows.step_s, windows.rows
        found[name] = log.parsed[key] = log.parsed.get(key) or _lines(log, windows)
    sites, tracks = places_of(scenario)
    found |= {"servers.sites": _site_lines(sites)} if sites else {}
    return found | ({"mobility.trace": _track_lines(tracks, scenario.slot_s)} if tracks else {})
