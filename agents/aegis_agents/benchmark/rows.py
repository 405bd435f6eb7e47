"""Get a record for each episode: from the folder's journal if it is there, and else by playing."""

import warnings
from collections.abc import Collection, Generator, Mapping, Sequence
from contextlib import closing
from typing import Any

from aegis_agents.benchmark.checks.matching import SameWorlds
from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.results.journal import Journal
from aegis_agents.benchmark.running.episode import Key, key_of
from aegis_agents.benchmark.running.recorder import Record
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.support.progress import Show
from aegis_agents.support.user_objects.recognising import fingerprint


def doubted_episodes(
    stored: Collection[Key],
    grid: SettingGrid,
    contestants: Sequence[Contestant],
    measures: Mapping[str, Any],
) -> set[Key]:
    """The stored episodes for which the user's code may have changed unnoticed."""
    if not stored:
        return set()
    functions = [scenario.functions for scenario in grid.scenarios.values()]
    shared_doubts = fingerprint((functions, measures)).doubts
    doubted: set[Key] = set()
    for contestant in contestants:
        own = {key for key in stored if key[:2] == (contestant.name, contestant.run)}
        if own and (reasons := shared_doubts + contestant.doubts):
            doubted |= own
            warnings.warn(
                f"the stored episodes of {contestant.name} are run again, since we cannot be sure "
                f"that your code is unchanged: it {reasons[0]}",
                stacklevel=1,
            )
    return doubted


def collect_rows(
    keys: Sequence[Key],
    stored: Mapping[Key, Record],
    played: Generator[Record, None, None],
    journal: Journal | None,
    show: Show,
) -> list[Record]:
    """The records with these keys, in their order. The journal gets each new one at once."""
    rows = dict(stored)
    worlds = SameWorlds()
    for record in rows.values():
        worlds.add(record)
    show(len(rows), len(keys), f"going on from {len(rows)}" if rows else "")
    with closing(played):
        for record in played:
            if key_of(record) in rows:  # Its batch was played again.
                continue
            worlds.add(record)
            if journal and "error" not in record:
                journal.add(record)
            rows[key_of(record)] = record
            show(len(rows), len(keys), record["policy"][:20])
    return [rows[key] for key in keys]
