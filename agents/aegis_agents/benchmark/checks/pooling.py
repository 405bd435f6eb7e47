"""Check that each user's action follows from its own observations.

A shared policy gets the rows of all users in one call, so it could pool them. To find out, we run
an episode again, with the same actions and so with the same true rows. Some users then get false
rows. If each user decides alone, the others choose as before.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.marks import MAY_POOL, POOLS, Mark
from aegis_agents.benchmark.running.rollout import Observer
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.seeding import reseed, seed_globals
from aegis_gym.forms.users.views import facts_in
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array


class _Slot(NamedTuple):
    rows: Array
    masks: Array
    state: Array


class _Trial(NamedTuple):
    slots: list[_Slot]
    actions: list[Array]


class _Replay(gym.Wrapper[Any, Any, Any, Any]):
    """It keeps what the agent saw and chose. With a `first` trial, it plays that one's actions, and
    shows the users in `fooled` the rows of another slot."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        first: _Trial | None,
        fooled: Array | None,
        keeps_options: bool,
        before_decision: Callable[[int], None],
    ) -> None:
        super().__init__(env)
        self._first, self._fooled, self._keeps_options = first, fooled, keeps_options
        self._before_decision, self.trial = before_decision, _Trial([], [])

    def _falsified(self, true: _Slot, other: _Slot, fooled: Array) -> _Slot:
        rows, masks = true.rows.copy(), true.masks.copy()
        other_rows, other_masks = (np.roll(one, 2, axis=0) for one in other[:2])
        if self._keeps_options:
            for own, false in zip(
                facts_in(rows, 1)[1][1:], facts_in(other_rows, 1)[1][1:], strict=True
            ):
                own[fooled] = false[fooled]
        else:
            rows[fooled], masks[fooled] = other_rows[fooled], other_masks[fooled]
        return _Slot(rows, masks, other.state)

    def _shown(self, rows: Array) -> Array:
        env: Any = self.env
        slot, number = _Slot(rows, env.action_masks(), env.state()), len(self.trial.slots)
        if self._first and self._fooled is not None:
            slots = self._first.slots
            slot = self._falsified(
                slot, slots[(number + len(slots) // 2) % len(slots)], self._fooled
            )
        self.trial.slots.append(slot)
        self._before_decision(number)
        return slot.rows.copy()

    def action_masks(self) -> Array:
        return self.trial.slots[-1].masks.copy()

    def state(self) -> Array:
        return self.trial.slots[-1].state.copy()

    def reset(self, **keywords: Any) -> tuple[Array, dict[str, Any]]:
        rows, info = self.env.reset(**keywords)
        return self._shown(rows), info

    def step(self, action: Any) -> Any:
        self.trial.actions.append(np.array(action))
        played = (self._first or self.trial).actions[len(self.trial.actions) - 1]
        rows, *rest = self.env.step(played)
        return self._shown(rows), *rest


def pooling_marks(agent: Snapshot[Any], observer: Observer) -> list[Mark]:
    """`agent` is a `UsersAgent` on a form of users who decide alone."""

    def trial(
        first: _Trial | None = None,
        fooled: Array | None = None,
        keeps_options: bool = False,
        reseeds: bool = False,
    ) -> _Trial:
        def before_decision(slot: int) -> None:
            if reseeds:
                seed_globals(slot)
                reseed(copy.model, slot)

        def innermost(env: Any) -> _Replay:
            layers.append(_Replay(env, first, fooled, keeps_options, before_decision))
            return layers[0]

        layers: list[_Replay] = []
        with agent.opened() as copy:
            replace(copy, wrappers=(innermost, *copy.wrappers)).run(FIRST_TRAINING_SEED, observer)
        return layers[0].trial

    def differ(one: _Trial, other: _Trial, users: Any = slice(None)) -> bool:
        return not np.array_equal(
            np.array(one.actions)[:, users], np.array(other.actions)[:, users]
        )

    def halves_matter(keeps_options: bool) -> bool:
        return any(differ(first, trial(first, half, keeps_options), ~half) for half in halves)

    first = trial()
    users = np.arange(len(first.actions[0]))
    halves = users % 2 == 0, users % 2 == 1
    if not halves_matter(keeps_options=False):
        return []
    if differ(first, trial(first)):
        return [MAY_POOL]
    if not differ(first, reseeded := trial(first, reseeds=True)):
        return [POOLS]
    # It draws random numbers, and how many it draws for one user may depend on that user's options.
    # So the others keep their options, or else we compare only the user who draws first.
    first_is_swayed = differ(reseeded, trial(first, users > 0, reseeds=True), 0)
    return [POOLS] * (first_is_swayed or halves_matter(keeps_options=True))
