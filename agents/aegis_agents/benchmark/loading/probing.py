"""Try a user's agent on a training seed, before it is evaluated.

On the task form, a step's reward and info tell how that task fared, while the slot's other tasks
still wait. A wrapper can pass that on, or read the world itself. To find out, we run the episode
again with false outcomes. An agent that acts only on its observations decides as before.
"""

import numpy as np

from aegis_agents.benchmark.marks import MAY_SEE_OUTCOMES, SEES_OUTCOMES, Mark
from aegis_agents.benchmark.running.assignments import UsersAgent
from aegis_agents.benchmark.running.rollout import Observer
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

PROBE_SLOTS = 180
_MAX_REPLAYED_SLOTS = 6 * PROBE_SLOTS


class _FirstSlots(Observer):
    def has_seen_enough(self, simulator: Simulator, decisions: Array) -> bool:
        return simulator.state.slot[0] >= PROBE_SLOTS


class _FalseOutcomes(_FirstSlots):
    """From `first_slot` on, the true channel and load are false while a slot is being decided.
    They are put back before the slot ends, so every observation stays as it was."""

    def __init__(self, expected: Array, first_slot: int) -> None:
        self._expected, self._first_slot, self._slots_compared = expected, first_slot, 0
        self._truth: list[tuple[Array, Array]] = []

    def before_decision(self, simulator: Simulator) -> None:
        slot, world = int(simulator.state.slot[0]), simulator.world(0)
        if self._truth or not self._first_slot <= slot < simulator.scenario.n_slots:
            return
        rng = np.random.default_rng(slot)
        for values, spread in ((world.gain, 10.0), (world.load_cycles, 3.0)):
            row = values[:, slot + 1]
            self._truth.append((row, row.copy()))
            row *= spread ** rng.uniform(-1, 1, row.shape)

    def before_step(self, simulator: Simulator) -> None:
        while self._truth and simulator.next_step_ends_slot(0):
            row, true_values = self._truth.pop()
            row[:] = true_values

    def has_seen_enough(self, simulator: Simulator, decisions: Array) -> bool:
        slots = slice(self._slots_compared, min(int(simulator.state.slot[0]), PROBE_SLOTS))
        self._slots_compared = slots.stop
        differs = not np.array_equal(decisions[slots], self._expected[slots])
        return differs or super().has_seen_enough(simulator, decisions)


def probe(assignment: UsersAgent, observer: Observer | None = None) -> Array:
    """Its decisions in the first slots of one episode."""
    agent = assignment.fresh_copy()
    env = agent.run(assignment.scenario, FIRST_TRAINING_SEED, observer or _FirstSlots())
    return env.decisions[:PROBE_SLOTS]


def _first_change(assignment: UsersAgent, decisions: Array, false_from: int) -> int | None:
    """The first slot that is decided otherwise, if outcomes are false from this slot on."""
    replayed = probe(assignment, _FalseOutcomes(decisions, false_from))
    changed = np.flatnonzero((replayed != decisions).any(axis=(1, 2)))
    return int(changed[0]) if changed.size else None


def outcome_marks(assignment: UsersAgent, decisions: Array) -> list[Mark]:
    """`decisions` are those of `probe`.

    An agent may learn from slots that have ended. So a change counts only if it comes in the very
    slot from which the outcomes are false. If it comes later, that later slot is tried next.
    """
    false_from, replayed_slots = 0, 0
    while replayed_slots < _MAX_REPLAYED_SLOTS:
        changed = _first_change(assignment, decisions, false_from)
        if changed is None:
            return []
        if not replayed_slots and _first_change(assignment, decisions, PROBE_SLOTS) is not None:
            return [MAY_SEE_OUTCOMES] if assignment.fresh_copy().form.actions else []
        if changed == false_from:
            return [SEES_OUTCOMES]
        false_from, replayed_slots = changed, replayed_slots + changed + 1
    return []
