"""Check that an agent does not see the outcomes of the slot that it is deciding.

On the task form, a step's reward and info tell how that task fared, while the slot's other tasks
still wait. A wrapper can pass that on, or read the world itself. To find out, we run the episode
again with false outcomes. An agent that acts only on its observations decides as before.
"""

from typing import Any

import numpy as np

from aegis_agents.benchmark.checks.trial import TRIAL_SLOTS, FirstSlots, trial_decisions
from aegis_agents.benchmark.marks import (
    ACTIONS_DO_NOT_REPEAT,
    SEES_OUTCOMES,
    Mark,
    may_see_outcomes,
)
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.episodes import Episodes
from aegis_gym.forms.stepper import Stepper
from aegis_gym.support.compiling import Array

_MAX_REPLAYED_SLOTS = 6 * TRIAL_SLOTS


class _FalseOutcomes(FirstSlots):
    """From `first_slot` on, the true channel and load are false while a slot is being decided.
    They are put back before the slot ends, so every observation stays as it was."""

    def __init__(self, expected: Array, first_slot: int) -> None:
        self._expected = expected
        self._first_slot = first_slot
        self._slots_compared = 0
        self._truth: list[tuple[Array, Array]] = []

    def before_decision(self, episodes: Episodes) -> None:
        slot = int(episodes.ledgers.slot[0])
        world = episodes.world(0)
        if self._truth or not self._first_slot <= slot < episodes.scenario.n_slots:
            return
        rng = np.random.default_rng(slot)
        for values, spread in ((world.gain, 10.0), (world.load_cycles, 3.0)):
            row = values[:, slot + 1]
            self._truth.append((row, row.copy()))
            row *= spread ** rng.uniform(-1, 1, row.shape)

    def before_step(self, stepper: Stepper, action: Any) -> None:
        while self._truth and stepper.next_step_ends_slot(0):
            row, true_values = self._truth.pop()
            row[:] = true_values

    def has_seen_enough(self, episodes: Episodes, decisions: Array) -> bool:
        slots = slice(self._slots_compared, min(int(episodes.ledgers.slot[0]), TRIAL_SLOTS))
        self._slots_compared = slots.stop
        differs = not np.array_equal(decisions[slots], self._expected[slots])
        return differs or super().has_seen_enough(episodes, decisions)


def _first_change(agent: Snapshot[Any], decisions: Array, false_from: int) -> int | None:
    """The first slot that is decided otherwise, if outcomes are false from this slot on."""
    replayed = trial_decisions(agent, _FalseOutcomes(decisions, false_from))
    changed = np.flatnonzero((replayed != decisions).any(axis=(1, 2)))
    return int(changed[0]) if changed.size else None


def outcome_marks(agent: Snapshot[Any], decisions: Array, by_task: bool) -> list[Mark]:
    """`decisions` are those of the plain trial.

    An agent may learn from slots that have ended. So a change counts only if it comes in the very
    slot from which the outcomes are false. If it comes later, that later slot is tried next.
    """
    false_from = 0
    replayed_slots = 0
    while replayed_slots < _MAX_REPLAYED_SLOTS:
        changed = _first_change(agent, decisions, false_from)
        if changed is None:
            return []
        if not replayed_slots and _first_change(agent, decisions, TRIAL_SLOTS) is not None:
            return [may_see_outcomes(ACTIONS_DO_NOT_REPEAT)] if by_task else []
        if changed == false_from:
            return [SEES_OUTCOMES]
        false_from = changed
        replayed_slots += changed + 1
    return []
