"""Try a user's agent on a training seed, before it is evaluated.

On the task form, a step's reward and info tell how that task fared, while the slot's other tasks
still wait. A wrapper can pass that on, or read the world itself. To find out, we run the episode
again with false outcomes. An agent that acts only on its observations decides as before.
"""

import warnings
from typing import Any

import numpy as np

from aegis_agents.benchmark.checks.pooling import pooling_marks
from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.marks import CONSULTS_ANOTHER, MAY_SEE_OUTCOMES, SEES_OUTCOMES, Mark
from aegis_agents.benchmark.running.rollout import Observer, UsersAgent, WrapperError
from aegis_agents.support.tolerance import checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.episodes import Episodes
from aegis_gym.forms.stepper import Stepper
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array

_MASKS_ADVICE = "to get the masks of this episode, give your function a parameter action_masks"
PROBE_SLOTS = 180
_MAX_REPLAYED_SLOTS = 6 * PROBE_SLOTS


class _FirstSlots(Observer):
    def has_seen_enough(self, episodes: Episodes, decisions: Array) -> bool:
        return episodes.ledgers.slot[0] >= PROBE_SLOTS


class _Watching(_FirstSlots):
    """Notices if any other episodes are used once the agent's own has begun."""

    consults_another = False
    _uses_at_reset: int | None = None

    def before_decision(self, episodes: Episodes) -> None:
        if self._uses_at_reset is None:
            self._uses_at_reset = episodes.uses_of_others()
        self.consults_another = episodes.uses_of_others() != self._uses_at_reset


class _FalseOutcomes(_FirstSlots):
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
        slots = slice(self._slots_compared, min(int(episodes.ledgers.slot[0]), PROBE_SLOTS))
        self._slots_compared = slots.stop
        differs = not np.array_equal(decisions[slots], self._expected[slots])
        return differs or super().has_seen_enough(episodes, decisions)


def _decisions(agent: Snapshot[Any], observer: Observer) -> Array:
    with agent.opened() as copy:
        return copy.run(FIRST_TRAINING_SEED, observer).decisions[:PROBE_SLOTS]


def _probe(agent: Snapshot[Any]) -> tuple[Array, list[Mark]]:
    """A `UsersAgent`'s decisions in the first slots of one episode, and what that showed."""
    watching = _Watching()
    decisions = _decisions(agent, watching)
    return decisions, [CONSULTS_ANOTHER] * watching.consults_another


def _first_change(agent: Snapshot[Any], decisions: Array, false_from: int) -> int | None:
    """The first slot that is decided otherwise, if outcomes are false from this slot on."""
    replayed = _decisions(agent, _FalseOutcomes(decisions, false_from))
    changed = np.flatnonzero((replayed != decisions).any(axis=(1, 2)))
    return int(changed[0]) if changed.size else None


def _outcome_marks(agent: Snapshot[Any], decisions: Array, by_task: bool) -> list[Mark]:
    """`decisions` are those of `_probe`.

    An agent may learn from slots that have ended. So a change counts only if it comes in the very
    slot from which the outcomes are false. If it comes later, that later slot is tried next.
    """
    false_from = 0
    replayed_slots = 0
    while replayed_slots < _MAX_REPLAYED_SLOTS:
        changed = _first_change(agent, decisions, false_from)
        if changed is None:
            return []
        if not replayed_slots and _first_change(agent, decisions, PROBE_SLOTS) is not None:
            return [MAY_SEE_OUTCOMES] if by_task else []
        if changed == false_from:
            return [SEES_OUTCOMES]
        false_from = changed
        replayed_slots += changed + 1
    return []


def _advice_for(mark: Mark) -> str:
    if mark.outside_bound:
        return "the bound does not hold for it"
    return _MASKS_ADVICE if mark == CONSULTS_ANOTHER else "it is listed with the central policies"


def try_out(contestant: Contestant) -> None:
    """Give a user's agent its checksums and marks. If it raises, its episodes will report that."""
    marks: list[Mark] = []
    for setting, player in contestant.players.items():
        if not isinstance(player, UsersAgent):
            continue
        agent = contestant.trial_episodes[setting].player
        try:
            decisions, found = _probe(agent)
            # It may read weights from anywhere, so its behaviour is compared too.
            contestant.checksums += checksums(np.moveaxis(decisions, -1, 0))
            marks += found
            if contestant.sees_environment and not any(mark.outside_bound for mark in marks):
                marks += _outcome_marks(agent, decisions, player.form.steps_by_task)
            if player.form.is_multi_agent and contestant.decides_alone:
                marks += (pooling := pooling_marks(agent, _FirstSlots()))
                contestant.decides_alone = not pooling
        except WrapperError as error:
            raise ValueError(
                f"{contestant.name}: {error}; mend the wrap of its aegis_agents.Agent"
            ) from None
        except (Exception, SystemExit):
            continue
    for mark in dict.fromkeys(marks):
        warnings.warn(f"{contestant.name} {mark.text}; {_advice_for(mark)}", stacklevel=1)
        contestant.marks.append(mark)
