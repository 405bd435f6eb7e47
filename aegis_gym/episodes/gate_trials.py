"""Watch the gate in episodes with no admitted task. Only through a backlog can an action change the
reference risk, so what they show holds for every policy."""

from collections.abc import Iterator, Sequence

import numpy as np

from aegis_gym.encoding.observations import Fields
from aegis_gym.episodes.batch import Episodes, batches
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array


def trial_seeds(scenario: Scenario, most: int, cells: int) -> range:
    """Up to `most` training seeds. There are fewer if their worlds would pass this many cells."""
    in_a_world = scenario.n_users * scenario.servers.count * (scenario.n_slots + 1)
    count = min(max(cells // in_a_world, 1), most)
    return range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + count)


def smoothed_risks(scenario: Scenario, seeds: Sequence[int]) -> Iterator[Array]:
    """Those of one slot after another, each for a batch of the seeds."""
    for some in batches(seeds, scenario):
        episodes = Episodes.on_seeds(scenario, some)
        observations = episodes.observe()
        for _slot in range(scenario.n_slots):
            yield Fields(observations, scenario).shared.smoothed_risk.astype(np.float64)
            observations = episodes.reject_all().observation
