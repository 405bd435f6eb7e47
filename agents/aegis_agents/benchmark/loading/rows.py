"""A row of the tables, and the training runs that it pools."""

from collections.abc import Callable, Container, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from aegis_agents.benchmark.loading.agent import WAY_OUT
from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.assignments import (
    Assignment,
    TheBound,
    TheCeiling,
)
from aegis_agents.benchmark.settings import Setting
from aegis_agents.learned.storage.curve import Log
from aegis_agents.policy import MisfitError
from aegis_gym.scenario import Scenario
from aegis_gym.support.digests import digest

Who = tuple[str, int, Setting]
"""A policy, the number of its run, and a setting."""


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
    marks: list[Mark] = field(default_factory=list)
    log: Log = ()
    portable: bool = True
    """Whether it can be sent to another process."""

    @property
    def swept(self) -> list[str]:
        """The names of those parameters."""
        return list(next(iter(self.parameters.values()), ()))

    def refuse_swept_beyond(self, known: Container[str], has: str) -> None:
        if unknown := [name for name in self.swept if name not in known]:
            raise ValueError(f"{self.name}.{unknown[0]} cannot be swept: {self.name} {has}")

    def assign(self, make: Callable[[Who, Scenario], Assignment]) -> None:
        misfits = []
        for setting, scenario in self.scenarios.items():
            try:
                self.assignments.append(make((self.name, self.number, setting), scenario))
            except MisfitError as error:
                misfits.append(error)
        if misfits and not (self.may_skip and self.assignments):
            raise misfits[0]


@dataclass(frozen=True)
class Entry:
    """One row of the tables: a policy, or several training runs of one method."""

    name: str
    runs: list[Run]

    def facts(self) -> dict[str, Any]:
        """What run.json says of it."""
        assignments = [one for run in self.runs for one in run.assignments]
        rules = {(one.scenario.enforce_budget, one.scenario.allocation) for one in assignments}
        if len(rules) > 1:
            raise ValueError(
                f"{self.name} would play under different rules in different runs or scenarios, "
                f"which cannot share a row; {WAY_OUT}"
            )
        ((keeps, allocation),), first = rules, self.runs[0]
        is_bound = isinstance(assignments[0], TheBound | TheCeiling)
        parts = [part for run in self.runs for part in (*run.fingerprints, run.played.encode())]
        marks = dict.fromkeys(mark for run in self.runs for mark in run.marks)
        return {
            "budget": "bound" if is_bound else "keeps" if keeps else "ignores",
            "allocation": allocation,
            "built_in": not first.played and first.source == self.name,
            "fingerprint": digest(parts) if any(parts) else "",
            "marks": list(map(asdict, marks)),
            "runs": len(self.runs),
        }
