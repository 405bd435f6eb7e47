"""Check that each user's action follows from its own observations.

A shared policy gets the rows of all users in one call, so it could pool them. To find out, we run
an episode again, with the same actions and so with the same true rows. Some users then get false
rows. If each user decides alone, the others choose as before.

There are three answers: it pools, it does not, or we could not check it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.checks.trial import TRIAL_SLOTS, FirstSlots
from aegis_agents.benchmark.marks import ACTIONS_DO_NOT_REPEAT, POOLS, Mark, may_pool
from aegis_agents.benchmark.running.predicting import Predictor
from aegis_agents.benchmark.running.rollout import ModelPlayer
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.seeding import generator_states, reseed, seed_globals
from aegis_gym.episodes import Episodes
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array

_FEWEST_REPLAYS = 4
_SLOTS_FOR_A_LIST = 45
_SHIFTED_DRAWS = "draws more or fewer random numbers as the observations change"


class _Slot(NamedTuple):
    rows: Array
    masks: Array
    state: Array


class _Trial(NamedTuple):
    slots: list[_Slot]
    """What the agent was shown."""
    actions: list[Array]
    """What it chose."""
    draws: list[bytes]
    """The states of all its generators at the end."""

    def differs_from(self, other: "_Trial", users: Any = slice(None)) -> bool:
        own = np.array(self.actions)[:, users]
        return not np.array_equal(own, np.array(other.actions)[:, users])


class _Replay(gym.Wrapper[Any, Any, Any, Any]):
    """It writes what the agent saw and chose into `trial`. With a `script`, it shows that one's
    slots in place of the true ones, and plays that one's actions."""

    def __init__(self, env: gym.Env[Any, Any], trial: _Trial, script: _Trial | None) -> None:
        super().__init__(env)
        self._trial = trial
        self._script = script

    def _shown(self, rows: Array) -> Array:
        env: Any = self.env
        slots = self._trial.slots
        if self._script:
            slots.append(self._script.slots[len(slots)])
        else:
            slots.append(_Slot(rows, env.action_masks(), env.state()))
        return slots[-1].rows.copy()

    def action_masks(self) -> Array:
        return self._trial.slots[-1].masks.copy()

    def state(self) -> Array:
        return self._trial.slots[-1].state.copy()

    def reset(self, **keywords: Any) -> tuple[Array, dict[str, Any]]:
        rows, info = self.env.reset(**keywords)
        return self._shown(rows), info

    def step(self, action: Any) -> Any:
        chosen = self._trial.actions
        chosen.append(np.array(action))
        rows, *rest = self.env.step((self._script or self._trial).actions[len(chosen) - 1])
        return self._shown(rows), *rest


class _WatchingDraws(FirstSlots):
    def __init__(self, trial: _Trial, n_slots: int, reseeded: Any) -> None:
        """If there is a `reseeded` model, each slot starts from the same random numbers."""
        self._trial = trial
        self.n_slots = n_slots
        self._reseeded = reseeded

    def before_decision(self, episodes: Episodes) -> None:
        if self._reseeded is not None:
            slot = int(episodes.ledgers.slot[0])
            seed_globals(slot)
            reseed(self._reseeded, slot)

    def after_episode(self, predictor: Predictor) -> None:
        self._trial.draws.extend(generator_states(predictor))


def _play(
    agent: Snapshot[ModelPlayer], n_slots: int, script: _Trial | None, reseeds: bool = False
) -> _Trial:
    trial = _Trial([], [], [])
    with agent.opened() as copy:
        wrappers: Any = partial(_Replay, trial=trial, script=script), *copy.wrappers
        observer = _WatchingDraws(trial, n_slots, copy.model if reseeds else None)
        replace(copy, wrappers=wrappers).run(FIRST_TRAINING_SEED, observer)
    return trial


def _falsified(original: _Trial, fooled: Array, rng: np.random.Generator) -> _Trial:
    """A script in which the `fooled` users get the rows of any users in any slots.

    In every other slot they all get the same row. That moves a mean or a count over the users much
    further than a mix of rows does.
    """
    slots = []
    for number, slot in enumerate(original.slots):
        other = original.slots[rng.integers(len(original.slots))]
        donors = rng.integers(len(fooled), size=len(fooled) if number % 2 else 1)
        rows = np.where(fooled[:, None], other.rows[donors], slot.rows)
        masks = np.where(fooled[:, None], other.masks[donors], slot.masks)
        slots.append(_Slot(rows, masks, other.state))
    return original._replace(slots=slots)


def _groups_to_fool(n_users: int) -> Sequence[Array]:
    """For any two users, one group has the first of them and not the second.

    Each user is in its own half of the groups, so 8 groups are enough for 70 users.
    """
    count = next(k for k in itertools.count(_FEWEST_REPLAYS) if math.comb(k, k // 2) >= n_users)
    halves = list(itertools.combinations(range(count), count // 2))
    chosen = [halves[at] for at in np.linspace(0, len(halves) - 1, n_users).astype(int)]
    return [np.array([group in half for half in chosen]) for group in range(count)]


def _early_users_ignore_the_rest(
    agent: Snapshot[ModelPlayer], original: _Trial, rng: np.random.Generator
) -> bool:
    """If the users draw their random numbers in turn, later ones cannot shift those of earlier
    ones. This cannot show whether a user reads the rows before its own."""
    users = np.arange(len(original.actions[0]))
    reseeded = _play(agent, TRIAL_SLOTS, original, reseeds=True)
    for fooled in (users >= 1, users >= len(users) / 2):
        replay = _play(agent, TRIAL_SLOTS, _falsified(original, fooled, rng), reseeds=True)
        if replay.differs_from(reseeded, ~fooled):
            return False
    return True


def pooling_marks(agent: Snapshot[ModelPlayer], gets_single_rows: bool) -> list[Mark]:
    """There is no mark if each user decides alone.

    `gets_single_rows` says that each user has its own model, which gets only that user's row. Such
    models can pool only through objects that they share, so they pass unless we see them do it.
    """
    n_slots = _SLOTS_FOR_A_LIST if gets_single_rows else TRIAL_SLOTS
    original = _play(agent, n_slots, None)
    rng = np.random.default_rng(0)
    is_swayed = False
    has_same_draws = True
    for fooled in _groups_to_fool(len(original.actions[0])):
        replay = _play(agent, n_slots, _falsified(original, fooled, rng))
        is_swayed |= replay.differs_from(original, ~fooled)
        has_same_draws &= replay.draws == original.draws
    if not is_swayed:
        return []
    # A random draw is no evidence. An action counts only if all draws were as before.
    if _play(agent, n_slots, original).differs_from(original):
        return [] if gets_single_rows else [may_pool(ACTIONS_DO_NOT_REPEAT)]
    if has_same_draws:
        return [POOLS]
    if gets_single_rows or _early_users_ignore_the_rest(agent, original, rng):
        return []
    return [may_pool(_SHIFTED_DRAWS)]
