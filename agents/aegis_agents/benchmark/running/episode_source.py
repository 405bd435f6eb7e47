"""Where a player's episodes come from: drawn worlds, or a real system."""

from collections.abc import Sequence

from gymnasium.utils import seeding

from aegis_gym.episodes import Episodes
from aegis_gym.scenario import Scenario
from aegis_gym.systems import Connection, MeasuredEpisodes


class EpisodeSource:
    """All players that use one source must have the same seeds, since they share its worlds."""

    def __init__(self, system: Connection | None = None) -> None:
        self.system = system
        self._drawn: list[Episodes] = []

    def begin(self, scenario: Scenario, seeds: Sequence[int]) -> Episodes:
        if self.system:
            (seed,) = seeds
            measured = MeasuredEpisodes(scenario, self.system)
            measured.seed(0, *seeding.np_random(seed))
            measured.reset([0])
            return measured
        for other in self._drawn:
            if other.scenario.estimate == scenario.estimate:
                episodes = Episodes.on_worlds(scenario, other.worlds)
                episodes.world_supply.positions_m = other.world_supply.positions_m
                return episodes
        self._drawn.append(Episodes.on_seeds(scenario, seeds, keep_positions=True))
        return self._drawn[-1]
