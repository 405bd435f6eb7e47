"""Digests and checksums that tell whether stored results came from what would run now.

A stored digest covers only inputs: code, files and settings. What is computed from those is stored
as checksums, which are compared with a tolerance.
"""

import contextlib
from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import aegis_gym
from aegis_agents.support.files import flattened
from aegis_agents.support.tolerance import checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import DigestKind, fingerprint
from aegis_agents.support.user_objects.seeding import repeatable, reseed_functions
from aegis_gym.encoding.options import OptionSet
from aegis_gym.episodes import Episodes
from aegis_gym.episodes.suitability import Doubts, doubts_on
from aegis_gym.model.parts import PartError
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array
from aegis_gym.support.digests import digest
from aegis_gym.traces.cache import file_digests, read_traces

_TRIAL_SLOTS = 20
EARLIER_DIGESTS = (
    "The digests of an earlier release can also change with the version of Python, the processor "
    "or the project's folder"
)


def _only_presents(path: Path) -> bool:
    return path.parts[0] in ("report", "commands")


@cache
def code_digest() -> str:
    """Covers all code and weights that can change an episode."""
    agents = Path(__file__).parent.parent
    paths = [
        *Path(aegis_gym.__file__).parent.rglob("*.py"),
        *(path for path in agents.rglob("*.py") if not _only_presents(path.relative_to(agents))),
        *agents.glob("shipped/*/*.safetensors"),
    ]
    contents = (path.read_bytes() for path in paths)
    return digest(sorted(content.replace(b"\r\n", b"\n") for content in contents))


def function_digests(scenario: Scenario, kind: DigestKind = DigestKind.PORTABLE) -> dict[str, str]:
    """By field, a digest of each of the user's own functions."""
    functions = scenario.functions.items()
    return {field: fingerprint(function, kind).digest for field, function in functions}


def scenario_facts(scenario: Scenario) -> dict[str, Any]:
    """Every field by its dotted name, and each function by its name and its digest."""
    facts = flattened(scenario.model_dump(mode="json"))
    digests = function_digests(scenario, DigestKind.BYTECODE)
    return facts | {field: f"{facts[field]} ({code[:6]})" for field, code in digests.items()}


def world_arrays(episodes: Episodes, env: int) -> tuple[list[Array], list[Array]]:
    """Those of an episode's true world, and those of its estimates."""
    arrays = episodes.world(env)._asdict()
    estimates = [arrays.pop(name) for name in ("estimated_gain", "estimated_load_cycles")]
    return list(arrays.values()), estimates


class _Trial(NamedTuple):
    true_world: list[Array]
    estimates: list[Array]
    slots: list[tuple[Array, Array, Array]]
    """The observation, the risks and the rewards of each."""


@contextlib.contextmanager
def _seeded_copy(scenario: Scenario) -> Iterator[Scenario]:
    read_traces(scenario)
    snapshot = Snapshot(scenario, scenario.functions.values())
    with snapshot.opened() as copy, repeatable(FIRST_TRAINING_SEED):
        reseed_functions(copy, FIRST_TRAINING_SEED)
        yield copy


def _trial(scenario: Scenario) -> _Trial:
    """What copies of the scenario's functions give in the first slots of a training episode. A
    function may read files or a module's state, which its code does not show."""
    with _seeded_copy(scenario) as copy:
        episodes = Episodes.on_seeds(copy, [FIRST_TRAINING_SEED])
        options = OptionSet(copy)
        trial = _Trial(*deepcopy(world_arrays(episodes, 0)), slots=[])
        rng = np.random.default_rng(0)
        with contextlib.suppress(PartError):  # The episodes will report it.
            episodes.observe()
            for _slot in range(min(copy.n_slots, _TRIAL_SLOTS)):
                choices = rng.integers(options.count, size=(1, copy.n_users))
                out = episodes.step(options.requests[choices])
                trial.slots.append(deepcopy((out.observation, out.risk, out.task_reward)))
    return trial


def doubts_on_copy(scenario: Scenario) -> Doubts:
    """The values that do not suit the scenario. Only copies of its functions are called."""
    if not scenario.functions:
        return doubts_on(scenario)
    with _seeded_copy(scenario) as copy, contextlib.suppress(Exception):
        return doubts_on(copy, may_call_functions=True)
    return doubts_on(scenario)  # A function has failed, which the episodes will report.


def trial_checksums(scenario: Scenario) -> list[float]:
    """Of what the scenario's functions give. They `agree` on every processor."""
    if not scenario.functions:
        return []
    trial = _trial(scenario)
    over_slots = map(np.stack, zip(*trial.slots, strict=True))
    return checksums([*trial.true_world, *trial.estimates, *over_slots])


def trial_digest(scenario: Scenario) -> str:
    """Of every digit that the scenario's functions give, so it holds only on one processor."""
    if not scenario.functions:
        return ""
    trial = _trial(scenario)
    parts = [
        digest(array.tobytes() for array in arrays).encode()
        for arrays in (trial.true_world, trial.estimates)
    ]
    return digest([*parts, *(array.tobytes() for slot in trial.slots for array in slot)])


def data_digest(scenario: Scenario, functions: Mapping[str, str] | None = None) -> str:
    """Covers what a scenario only names: its traces' files and its own functions. `functions` may
    give the digests of those."""
    digests = function_digests(scenario) if functions is None else functions
    named = [f"{field} {code}" for field, code in digests.items()]
    return digest(part.encode() for part in (*file_digests(scenario), *named))
