"""The training runs of a method, which share a row of the tables."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from aegis_agents.benchmark.loading.agent import WAY_OUT
from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.assignments import Assignment
from aegis_agents.benchmark.running.players import Player, TheBound, TheCeiling
from aegis_agents.benchmark.settings import Setting
from aegis_agents.learned.storage.curve import Log
from aegis_agents.policy import MisfitError
from aegis_gym.scenario import Scenario
from aegis_gym.support.digests import digest


@dataclass
class Run:
    """One contestant, with an assignment for each setting that it plays."""

    name: str
    number: int
    source: str
    scenarios: Mapping[Setting, Scenario]
    may_skip: bool
    """Whether it may leave out the settings that it was not built for."""
    parameters: Mapping[Setting, Mapping[str, Any]]
    """The values of its own swept parameters."""
    assignments: list[Assignment] = field(default_factory=list)
    played: str = ""
    """How, in words; empty for a built-in."""
    fingerprints: list[bytes] = field(default_factory=list)
    """They change when the user's agent does."""
    trial: list[float] = field(default_factory=list)
    """Checksums of what the agent and its own functions do in a trial episode."""
    marks: list[Mark] = field(default_factory=list)
    log: Log = ()
    doubts: list[str] = field(default_factory=list)
    """Why the fingerprints may miss a change."""
    players: list[Player] = field(default_factory=list)
    """Those of the assignments, with the user's objects themselves. Only their copies are run."""
    preset: str | None = None
    """That of the problem which it was made for, if that is not the paper's."""
    decides_alone: bool = False
    """Whether each user's choice follows from that user's own view."""

    @property
    def swept(self) -> list[str]:
        """The names of those parameters."""
        return list(next(iter(self.parameters.values()), ()))

    def refuse_swept_beyond(self, known: Container[str], has: str) -> None:
        if unknown := [name for name in self.swept if name not in known]:
            raise ValueError(f"{self.name}.{unknown[0]} cannot be swept: {self.name} {has}")

    def assign(self, player_for: Callable[[Setting, Scenario], Player]) -> None:
        misfits = []
        for setting, scenario in self.scenarios.items():
            try:
                self.players.append(player := player_for(setting, scenario))
            except MisfitError as error:
                misfits.append(error)
            else:
                self.assignments.append(Assignment.of(self.name, self.number, setting, player))
        if misfits and not (self.may_skip and self.assignments):
            raise misfits[0]


def facts_of(runs: Sequence[Run]) -> dict[str, Any]:
    """What run.json says of their row."""
    first, players = runs[0], [player for run in runs for player in run.players]
    rules = {(one.scenario.enforce_budget, one.scenario.allocation) for one in players}
    if len(rules) > 1:
        raise ValueError(
            f"{first.name} would play under different rules in different runs or scenarios, which "
            f"cannot share a row; {WAY_OUT}"
        )
    ((keeps, allocation),), is_bound = rules, isinstance(players[0], TheBound | TheCeiling)
    parts = [part for run in runs for part in (*run.fingerprints, run.played.encode())]
    return {
        "budget": "bound" if is_bound else "keeps" if keeps else "ignores",
        "allocation": allocation,
        "decides_alone": all(run.decides_alone for run in runs),
        "built_in": not first.played and first.source == first.name,
        "fingerprint": digest(parts) if any(parts) else "",
        "marks": list(map(asdict, dict.fromkeys(mark for run in runs for mark in run.marks))),
        "runs": len(runs),
    }
