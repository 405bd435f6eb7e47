"""A trial: a copy of a user's agent plays the first slots of a training seed."""

from dataclasses import replace
from typing import Any

from aegis_agents.benchmark.running.rollout import ModelPlayer, Observer
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.episodes import Episodes
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array

TRIAL_SLOTS = 180


class FirstSlots(Observer):
    n_slots = TRIAL_SLOTS

    def has_seen_enough(self, episodes: Episodes, decisions: Array) -> bool:
        return episodes.ledgers.slot[0] >= self.n_slots


def trial_decisions(agent: Snapshot[ModelPlayer], observer: FirstSlots, **changes: Any) -> Array:
    """What each user was granted in each slot. `changes` are fields of the agent to replace."""
    with agent.opened() as copy:
        return replace(copy, **changes).run(FIRST_TRAINING_SEED, observer).decisions[:TRIAL_SLOTS]
