"""The worlds of a batch, one after another. The next ones can be drawn ahead, on another thread."""

import os
import weakref
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, own_copy
from aegis_gym.support.threads import in_background, together
from aegis_gym.world.arrays import WorldArrays, blank_worlds, one_world
from aegis_gym.world.draw import Streams, draw_world, streams_from

_MAX_CELLS_AHEAD = 20_000_000
"""Drawing ahead takes the worlds' memory a second time, so larger batches do without it."""


class _DrawnAhead(NamedTuple):
    states: list[Any]
    """Of the streams before the draw, so that it can be undone."""
    positions_m: Array | None


class WorldSupply:
    """Drawing ahead never changes a world: each follows from its environment's streams alone."""

    def __init__(
        self, scenario: Scenario, num_envs: int, num_threads: int, keep_positions: bool
    ) -> None:
        self._scenario = scenario
        self._keep_positions = keep_positions
        # A user's own process or estimator need not be thread-safe.
        self._num_threads = 1 if scenario.draws_with_own_code else num_threads
        self.worlds = blank_worlds(scenario, num_envs)
        self.positions_m: list[Array | None] = [None] * num_envs
        self._streams: list[Streams | None] = [None] * num_envs
        self._may_draw_ahead = self._num_threads > 1 and self.worlds.gain.size <= _MAX_CELLS_AHEAD
        self._next: WorldArrays | None = None
        self._ahead: dict[int, _DrawnAhead] = {}
        self._drawing: Future[None] | None = None
        self._pausing = False

    def __getstate__(self) -> dict[str, Any]:
        self._undo_drawing_ahead()
        return vars(self) | {"_next": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib hands over read-only arrays that are mapped from a file."""
        vars(self).update(state, worlds=own_copy(state["worlds"]))

    def seed(self, env: int, rng: Generator) -> None:
        """Take this environment's coming worlds from `rng`."""
        self.pause()
        self._ahead.pop(env, None)
        self._streams[env] = streams_from(rng)

    def continue_from(self, other: "WorldSupply") -> None:
        """Take over the streams of a supply for another scenario."""
        other._undo_drawing_ahead()
        self._streams = other._streams

    def advance(self, envs: Sequence[int]) -> None:
        """Put the next world in place for each of `envs`. `worlds` may be new arrays afterwards."""
        self.pause()
        num_envs = len(self._streams)
        if num_envs == 1:  # So that a world that a user holds stays as it was.
            self.worlds = blank_worlds(self._scenario, 1)
        missing = [env for env in envs if env not in self._ahead]
        draw = self._draw_now if self._next is None else self._draw_next
        together(min(self._num_threads, len(missing)), draw, iter(missing))
        if self._next is None:
            return
        if len(envs) == num_envs:
            self.worlds, self._next = self._next, self.worlds
        else:
            for present, coming in zip(self.worlds, self._next, strict=True):
                present[envs] = coming[envs]
        for env in envs:
            self.positions_m[env] = self._ahead.pop(env).positions_m

    def draw_ahead(self) -> bool:
        """Start to draw the next worlds, if that is worth it; whether a thread is at it now."""
        if self._drawing is not None:
            return not self._drawing.done()
        if not self._may_draw_ahead:
            return False
        if self._next is None:
            self._next = blank_worlds(self._scenario, len(self._streams))
        missing = [env for env in range(len(self._streams)) if env not in self._ahead]
        _DRAWING_AHEAD.add(self)
        self._drawing = in_background(self._draw_next, missing)
        return True

    def pause(self) -> None:
        """Wait until no other thread draws. That takes at most the time of one world."""
        if self._drawing is not None:
            self._pausing = True
            if not self._drawing.cancel():
                self._drawing.result()
            self._drawing = None
            self._pausing = False

    def streams_of(self, env: int) -> Streams:
        streams = self._streams[env] = self._streams[env] or streams_from(np.random.default_rng())
        return streams

    def _draw(self, env: int, worlds: WorldArrays) -> Array | None:
        positions_m = draw_world(self._scenario, self.streams_of(env), one_world(worlds, env))
        return positions_m if self._keep_positions else None

    def _draw_now(self, envs: Iterable[int]) -> None:
        for env in envs:
            self.positions_m[env] = self._draw(env, self.worlds)

    def _draw_next(self, envs: Iterable[int]) -> None:
        assert self._next is not None
        for env in envs:
            if self._pausing:
                return
            states = [stream.bit_generator.state for stream in self.streams_of(env)]
            self._ahead[env] = _DrawnAhead(states, self._draw(env, self._next))

    def _undo_drawing_ahead(self) -> None:
        self.pause()
        while self._ahead:
            env, drawn = self._ahead.popitem()
            for stream, state in zip(self.streams_of(env), drawn.states, strict=True):
                stream.bit_generator.state = state


_DRAWING_AHEAD: "weakref.WeakSet[WorldSupply]" = weakref.WeakSet()


def _pause_all() -> None:
    """A forked child has no thread to finish a world that is half drawn."""
    for supply in list(_DRAWING_AHEAD):
        supply.pause()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_pause_all)
