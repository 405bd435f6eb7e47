"""Recordings of places on a scenario's map: the nearest sites, and an episode's worth of tracks."""

import warnings
from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from aegis_gym.support.compiling import Array
from aegis_gym.traces import geometry
from aegis_gym.traces.notes import Notes, report
from aegis_gym.traces.replay import Recording, TraceWarning
from aegis_gym.traces.visits import Starts, visits_of

SELDOM_PRESENT = 0.2
_FAR_RADII, _ANOTHER_TOWN_M = 3, 20_000
_TRIAL_EPISODES = 10
_MOST_SLOTS = 1e15


class Area(NamedTuple):
    centre: complex
    """In degrees, or in metres from the files' origin."""
    in_degrees: bool
    radius_m: float
    unit_m: float
    """The length of the files' unit, in which the user states the centre."""

    def metres(self, places: Array) -> Array:
        return geometry.metres_from(self.centre, places, self.in_degrees)

    def in_words(self, place: complex) -> str:
        return geometry.in_words(place, self.in_degrees, self.unit_m)

    def too_far(self, what: str, places: Array) -> ValueError:
        nearest_m = np.abs(self.metres(places)).min()
        is_swapped = np.abs(self.metres(geometry.swapped(places))).min() < nearest_m / 100
        advice = "the two coordinates seem to be swapped, in mobility.centre or in the columns"
        if not is_swapped:
            middle = self.in_words(geometry.middle_of(places, self.in_degrees))
            advice = f"their middle is {middle}; check mobility.centre and mobility.radius_m"
        return ValueError(
            f"the nearest of {what} is {nearest_m:,.0f} m from the centre "
            f"{self.in_words(self.centre)} of a cell with a radius of "
            f"{self.radius_m:g} m; {advice}"
        )


def all_places(recordings: list[Recording]) -> Array:
    return np.concatenate([places for one in recordings for _, places in one.stretches])


def _warn(recordings: list[Recording], lines: list[str]) -> None:
    notes = defaultdict[str, list[Notes]](list)
    for recording in recordings:
        notes[recording.name].append(recording.notes)
    if lines := report(notes) + lines:
        warnings.warn("\n".join(lines), TraceWarning, stacklevel=3)


class _OnMap:
    recordings: list[Recording]
    area: Area

    def __deepcopy__(self, memo: object) -> Self:
        return self


class NearestSites(_OnMap):
    """`position_m` has the servers, the nearest first. `all_m` has every site."""

    def __init__(self, recordings: list[Recording], area: Area, count: int) -> None:
        self.recordings, self.area, places, lines = recordings, area, all_places(recordings), []
        # A list of antennas has several rows for one mast.
        read_m = area.metres(places)
        distinct_m = read_m[np.sort(np.unique(read_m.round(), return_index=True)[1])]
        self.all_m = distinct_m[np.argsort(np.abs(distinct_m), kind="stable")]
        self.position_m = self.all_m[:count]
        self.position_m.flags.writeable = False
        if count > self.all_m.size:
            raise ValueError(
                f"servers.count is {count}, but servers.sites has {self.all_m.size} different sites"
            )
        if abs(self.all_m[0]) > max(_FAR_RADII * area.radius_m, _ANOTHER_TOWN_M):
            raise area.too_far("servers.sites", places)
        if repeated := read_m.size - distinct_m.size:
            lines.append(
                f"servers.sites: left out {repeated} row(s) that repeat the place of a site"
            )
        if far := np.count_nonzero(np.abs(self.position_m) > _FAR_RADII * area.radius_m):
            lines.append(
                f"{far} of the {count} nearest of servers.sites lie far outside the cell, up to "
                f"{abs(self.position_m[-1]):,.0f} m from its centre; check servers.count, "
                "mobility.centre and mobility.radius_m"
            )
        _warn(recordings, lines)


class _Track(NamedTuple):
    slots: Array
    position_m: Array
    """NaN marks a gap between the two samples around it."""
    starts: Starts


def _steps_m(position_m: Array) -> Array:
    """An even sample of those between two slots of presence."""
    steps_m = np.abs(np.diff(position_m, axis=0))
    steps_m = steps_m[np.isfinite(steps_m)]
    return steps_m[:: 1 + steps_m.size // 2000]


class Tracks(_OnMap):
    """The recordings that enter the area, as windows of `rows` slots for `n_users`."""

    def __init__(
        self,
        recordings: list[Recording],
        area: Area,
        simultaneous: bool,
        step_s: float,
        rows: int,
        n_users: int,
    ) -> None:
        self.recordings, self.area, self.step_s, self.rows = recordings, area, step_s, rows
        self._n_users, self._simultaneous = n_users, simultaneous
        read = [one for one in recordings if one.stretches]
        still_m = [area.metres(one.stretches[0][1]) for one in read if one.stands_still]
        self.still_m = np.concatenate([[], *(one[np.abs(one) <= area.radius_m] for one in still_m)])
        moving = [one for one in read if not one.stands_still]
        if moving and still_m:
            standing = next(one for one in read if one.stands_still)
            raise ValueError(
                f"in mobility.trace, {moving[0].name} has users who move, and {standing.name} has "
                "users with no times; give only one kind"
            )
        first_s = min((one.stretches[0][0][0] for one in moving), default=0.0)
        tracks = (
            self._track(one, first_s if simultaneous else one.stretches[0][0][0]) for one in moving
        )
        self.tracks = [track for track in tracks if track]
        if not (self.tracks or self.still_m.size):
            raise area.too_far("the positions in mobility.trace", all_places(recordings))
        if self.tracks and simultaneous:
            self._prepare_one_start(
                (max(one.stretches[-1][0][-1] for one in moving) - first_s) / step_s
            )
        rng = np.random.default_rng(0)
        trials = (in_area(self.window(rng), area.radius_m) for _ in range(_TRIAL_EPISODES))
        shares, steps_m = zip(
            *((np.isfinite(one).mean(), _steps_m(one)) for one in trials), strict=True
        )
        self.present_share, self.steps_m = float(np.mean(shares)), np.concatenate(steps_m)
        """In some trial episodes: how often users are there, and how far they move in a slot."""
        advice = "n_users, " * simultaneous + "mobility.centre, mobility.radius_m and max_gap_s"
        seldom = (
            f"with mobility.trace, users are in the area for only {self.present_share:.1%} of the "
            f"time, and have no task otherwise; check {advice}"
        )
        _warn(recordings, [seldom] * (self.present_share < SELDOM_PRESENT))

    def _track(self, recording: Recording, origin_s: float) -> _Track | None:
        """None if it never enters the area."""
        times_s, places = map(np.concatenate, zip(*recording.stretches, strict=True))
        slots, position_m = ((times_s - origin_s) / self.step_s).round(6), self.area.metres(places)
        if not slots[-1] < _MOST_SLOTS:
            raise ValueError(f"{recording.name} covers {slots[-1]:.3g} slots; check its times")
        cuts = np.cumsum([own_s.size for own_s, _ in recording.stretches])[:-1]
        slots = np.insert(slots, cuts, (slots[cuts - 1] + slots[cuts]) / 2)
        position_m = np.insert(position_m, cuts, geometry.NOWHERE)
        if not (visits := visits_of(slots, position_m, self.area.radius_m)).size:
            return None
        return _Track(slots, position_m, Starts(visits, slots[-1], self.rows))

    def _prepare_one_start(self, span: float) -> None:
        if (span := round(span, 6)) < self.rows - 1:
            raise ValueError(
                f"mobility.trace covers {int(span) + 1} slots, and with simultaneous = true an "
                f"episode needs {self.rows}; lower n_slots or speedup"
            )
        visits = [
            (enters, leaves, k)
            for k, track in enumerate(self.tracks)
            for enters, leaves in zip(track.starts.enters, track.starts.leaves, strict=True)
        ]
        self._visits = np.array(visits).T
        self._starts = Starts(self._visits[:2], span, self.rows)

    def _picks(self, rng: Generator) -> list[tuple[_Track, float]]:
        """A track and a start for each user, or with `simultaneous` for as many as there are."""
        if not self._simultaneous:
            tracks = [self.tracks[k] for k in rng.integers(len(self.tracks), size=self._n_users)]
            return [(track, track.starts.pick(rng)) for track in tracks]
        start, (enters, leaves, numbers) = self._starts.pick(rng), self._visits
        there = np.unique(numbers[(enters <= start + self.rows - 1) & (leaves >= start)])
        return [(self.tracks[int(k)], start) for k in rng.permutation(there)[: self._n_users]]

    def window(self, rng: Generator) -> Array:
        """(rows, users), with NaN where a user has no position."""
        position_m, nowhere = (
            np.full((self.rows, self._n_users), geometry.NOWHERE),
            geometry.NOWHERE,
        )
        if self.still_m.size:
            spots_m = rng.permutation(self.still_m)
            spots_m = (
                spots_m[: self._n_users]
                if self._simultaneous
                else np.resize(spots_m, self._n_users)
            )
            position_m[:, : spots_m.size] = spots_m
            return position_m
        for user, (track, start) in enumerate(self._picks(rng)):
            slots = start + np.arange(self.rows)
            position_m[:, user] = np.interp(slots, track.slots, track.position_m, nowhere, nowhere)
        return position_m


def in_area(position_m: Array, radius_m: float) -> Array:
    """The same, with NaN beyond the radius."""
    return np.where(np.abs(position_m) <= radius_m, position_m, geometry.NOWHERE)
