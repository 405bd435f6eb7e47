"""The results of a study, and the folder that holds them: run.json and episodes.csv."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aegis_agents.benchmark.marks import CONTINUOUS_SHARES, Mark, missing_runs
from aegis_agents.benchmark.results.journal import JOURNAL_NAME, Journal, read_journal
from aegis_agents.benchmark.results.presentation import HIGHER, LOWER, RETURN, directions_of
from aegis_agents.benchmark.running import model_error
from aegis_agents.benchmark.running.episode import KEY, key_of
from aegis_agents.benchmark.running.recorder import COUNTS, Record
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, Setting
from aegis_agents.catalogue import REFERENCE
from aegis_agents.support import files
from aegis_agents.support.escaping import csv_text
from aegis_agents.support.populations import MAIN_SETTING
from aegis_gym.scenario.files import upgraded
from aegis_gym.scenario.limits import MAX_TRACE_BYTES
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.support.text import read_text

if TYPE_CHECKING:  # Workers import this module too, and pandas is slow to import.
    import pandas as pd

FORMAT_VERSION = 10
RUN_NAME, EPISODES_NAME = "run.json", "episodes.csv"
_REQUIRED = {"scenario": dict, "settings": list, "seeds": dict, "policies": dict, "digests": dict}
ADDED_LATER = {
    "columns": {},
    "further_metrics": [],
    "log_tasks": False,
    "suite": None,
    "reference": REFERENCE,
    "agents": {},
    "traces": [],
    "offloading": False,
    "headline": None,
    "directions": {},
    "show": [],
    "notes": [],
    "measures": [],
    "own_setting": [],
    "explain": False,
    "trials": {},
    "models": [],
    "outside_training": [],
    "system": None,
}
"""What a folder of an earlier version means by lacking these."""
PRESENTATION = ("reference", "headline", "directions", "show")
"""The parts that only say how to report it."""
_ROLES = ("keeps", "ignores", "bound")


def with_worst_infinities(table: "pd.DataFrame", directions: Mapping[str, str]) -> "pd.DataFrame":
    """An infinite value is the worst one, whatever its sign. It is never a missing one."""
    worst = {name: math.inf if way == LOWER else -math.inf for name, way in directions.items()}
    return table.replace({name: {-one: one} for name, one in worst.items() if name in table})


def main_setting_of(run: Mapping[str, Any]) -> Setting:
    """The scenario's own, or the nearest to it. An earlier version did not store it."""
    own, settings = run["own_setting"] or MAIN_SETTING, map(tuple, run["settings"])
    return max(settings, key=lambda one: [a == b for a, b in zip(one, own, strict=False)])


@dataclass(frozen=True)
class Results:
    run: dict[str, Any]
    episodes: "pd.DataFrame"
    records: list[Record]
    """The episodes again, with their per-slot series and decision times."""

    @cached_property
    def policies(self) -> list[str]:
        """Those with any finished episode, `in_groups`, with the best headline first in each."""
        finished = set(self.episodes["policy"])
        names = [name for name in self.run["policies"] if name in finished]
        return self.in_groups(sorted(names, key=self.rank_key))

    @property
    def policies_without_bounds(self) -> list[str]:
        return [name for name in self.policies if self.budget(name) != "bound"]

    def in_groups(self, policies: Sequence[str]) -> list[str]:
        """The ones that keep the budget come first, and the central ones first among them."""
        return sorted(
            policies, key=lambda name: (_ROLES.index(self.budget(name)), self.decides_alone(name))
        )

    @property
    def headline(self) -> str:
        return self.run["headline"] or RETURN

    @cached_property
    def directions(self) -> dict[str, str]:
        """Whether higher or lower is better, for the metrics where that is known."""
        return directions_of(self.run)

    @cached_property
    def _headline_means(self) -> "pd.Series":
        keys = self.episodes[["n_users", "resources", *self.run["columns"]]]
        rows = self.episodes[(keys == list(self.main_setting)).all(axis=1)]
        values = with_worst_infinities(rows[[self.headline]], self.directions)[self.headline]
        return (
            values.groupby(rows["policy"])
            .agg(lambda one: one.sum() / (one.count() or math.nan))
            .dropna()
        )

    def rank_key(self, policy: str) -> float:
        """Lower for a better headline in the main setting. It is infinite if the policy has none,
        or has the worst possible one."""
        if policy not in self._headline_means:
            return math.inf
        mean = self._headline_means[policy]
        return mean if self.directions[self.headline] == LOWER else -mean

    @cached_property
    def settings(self) -> list[Setting]:
        return list(map(tuple, self.run["settings"]))

    @cached_property
    def main_setting(self) -> Setting:
        return main_setting_of(self.run)

    def model_names(self, setting: Setting) -> list[str]:
        """It is empty if the setting's variants have no names."""
        models = self.run["models"] and self.run["models"][self.settings.index(setting)]
        return [model["name"] for model in models]

    @cached_property
    def system_remarks(self) -> dict[str, str]:
        """On a real system, the first remark of each topic, such as that energy is modelled."""
        remarks: dict[str, str] = {}
        for record in self.records:
            remarks = record.get("system", {}).get("remarks", {}) | remarks
        return remarks

    @property
    def reference(self) -> str | None:
        """The policy that the others are paired with."""
        return self.run["reference"] if self.run["reference"] in self.policies else None

    def budget(self, policy: str) -> str:
        """ "keeps" or "ignores" the risk budget, or is a "bound"."""
        return self.run["policies"][policy]["budget"]

    def decides_alone(self, policy: str) -> bool:
        """Whether each of its users decides alone. An earlier version had no such policy."""
        return bool(self.run["policies"][policy].get("decides_alone"))

    @cached_property
    def _runs_by_setting(self) -> "pd.Series":
        keys = ["policy", "n_users", "resources", *self.run["columns"]]
        return self.episodes.groupby(keys)["run"].nunique()

    def finished_runs(self, policy: str) -> int:
        """How many of its training runs have any episode in a setting, at the most."""
        return int(self._runs_by_setting[policy].max())

    @cached_property
    def _marks(self) -> dict[str, list[Mark]]:
        found = {}
        for policy in self.policies:
            facts = self.run["policies"][policy]
            found[policy] = marks = [Mark(**one) for one in facts.get("marks", ())]
            if facts["budget"] == "keeps" and facts.get("allocation") == "continuous":
                marks.append(CONTINUOUS_SHARES)
            if (fewest := int(self._runs_by_setting[policy].min())) < facts.get("runs", 1):
                marks.append(missing_runs(fewest, facts["runs"]))
        return found

    def marks(self, policy: str) -> list[Mark]:
        return self._marks[policy]

    def has(self, built_in: str) -> bool:
        """A user's agent may bear the name of a later built-in."""
        return built_in in self.policies and self.run["policies"][built_in].get("built_in", True)

    @cached_property
    def agents(self) -> list[str]:
        """The user's own."""
        return [name for name in self.policies if not self.has(name)]


def episodes_of(records: list[Record], run: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    further = run["further_metrics"]
    rows = [
        (
            *(record[key] for key in KEY),
            *(record["metrics"][key] for key in METRICS),
            record.get("run", 0),
            *record.get("variant", ()),
            *(record["metrics"].get(key, math.nan) for key in further),
        )
        for record in records
    ]
    table = pd.DataFrame(rows, columns=[*KEY, *METRICS, "run", *run["columns"], *further])
    return table.astype(dict.fromkeys((*METRICS, *further), float))


def with_mark(run: dict[str, Any], policy: str, mark: Mark) -> dict[str, Any]:
    """A run that goes on from an earlier command may have the mark already."""
    facts = run["policies"][policy]
    marks = [other for other in facts["marks"] if other["label"] != mark.label] + [asdict(mark)]
    return run | {"policies": run["policies"] | {policy: facts | {"marks": marks}}}


def results_of(run: dict[str, Any], rows: list[Record]) -> Results:
    """`rows` has the failed episodes too. They are listed under "failures" in the run."""
    finished = [row for row in rows if "error" not in row]
    run = run | {"failures": [row for row in rows if "error" in row]}
    return Results(run, episodes_of(finished, run), finished)


def failure_lines(run: dict[str, Any]) -> list[str]:
    """One line for each policy, setting and error, with its seeds."""
    seeds: dict[tuple[str, str, str], list[str]] = {}
    for failure in run.get("failures", []):
        policy, number, (n_users, *rest), seed = key_of(failure)
        several = run["policies"][policy].get("runs", 1) > 1
        who = f"{policy} (run {number})" if several else policy
        where = ", ".join(map(str, rest))
        seeds.setdefault((who, f"{n_users} users, {where}", failure["error"]), []).append(str(seed))
    return [
        f"{who} failed on seed {', '.join(some)} ({where}): {error}"
        for (who, where, error), some in seeds.items()
    ]


def _is_agents_run(entry: Mapping[str, Any]) -> bool:
    return isinstance(entry["played"], str) and isinstance(entry["log"], list)


def read_run(folder: Path) -> dict[str, Any]:
    """run.json of any version, with all that today's has."""
    if not (folder / RUN_NAME).exists():
        raise ValueError(f"{folder} has no {RUN_NAME}; it is not a result folder")
    run = files.read_json(folder / RUN_NAME, FORMAT_VERSION, _REQUIRED)
    run |= {key: value for key, value in ADDED_LATER.items() if key not in run}
    try:
        if run["format_version"] < 4:  # Columns of these names could only be the user's own.
            run["measures"] = [one for one in run["further_metrics"] if one in COUNTS]
        sound = (
            all(one["budget"] in _ROLES for one in run["policies"].values())
            and all(
                isinstance(n, int) and isinstance(r, str) and len(rest) == len(run["columns"])
                for n, r, *rest in run["settings"]
            )
            and run["seeds"]["count"] > 0
            and run["seeds"]["first"] >= 0
            and run["settings"]
            and all(
                isinstance(run[key], type(ADDED_LATER[key]))
                for key in (
                    "columns",
                    "agents",
                    "traces",
                    "directions",
                    "show",
                    "notes",
                    "measures",
                    "own_setting",
                    "trials",
                    "models",
                    "outside_training",
                )
            )
            and set(run["directions"].values()) <= {HIGHER, LOWER}
            and run["headline"] in (None, *METRICS, *run["further_metrics"])
            and (run["headline"] or RETURN) in directions_of(run)
            and all(
                Mark(**mark) for one in run["policies"].values() for mark in one.get("marks", ())
            )
            and all(isinstance(one, str) for one in run["further_metrics"])
            and all(isinstance(sentence, str) for sentence in run["outside_training"])
            and (run["system"] is None or isinstance(run["system"]["name"], str))
            and len(run["models"]) in (0, len(run["settings"]))
            and all(isinstance(model["name"], str) for some in run["models"] for model in some)
            and all(_is_agents_run(entry) for runs in run["agents"].values() for entry in runs)
        )
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(
            f"{folder / RUN_NAME} is damaged: check policies, agents, settings and seeds"
        )
    return run | {"scenario": upgraded(run["scenario"])}


def write(journal: Journal, results: Results, task_columns: Sequence[str]) -> None:
    """Complete the journal's folder."""
    folder = journal.folder
    words = [name for name in ("policy", SCENARIO_COLUMN) if name in results.episodes]
    table = results.episodes.assign(**{key: results.episodes[key].map(csv_text) for key in words})
    text = table.rename(columns=csv_text).to_csv(index=False, lineterminator="\n")
    files.write_atomically(folder / EPISODES_NAME, text)
    if results.run != read_run(folder):
        files.write_json(folder / RUN_NAME, results.run)
    keys = list(map(key_of, results.records))
    journal.join_tasks(keys, [*results.run["columns"], *task_columns], not results.run["failures"])


def _read_episodes(path: Path, run: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    columns = [*KEY, *METRICS, "run", *run["columns"], *run["further_metrics"]]
    texts = [*run["policies"], *(one for some in run["settings"] for one in some[1:]), *columns]
    plain = {csv_text(text): text for text in texts if isinstance(text, str)}
    try:
        table = pd.read_csv(StringIO(read_text(path, MAX_TRACE_BYTES)), dtype=str, na_filter=False)
        table = (table.assign(run="0") if run["format_version"] == 1 else table).rename(
            columns=plain
        )
        table = table[columns].astype({"n_users": int, "seed": int, "run": int})
        for key in set(columns) - {"n_users", "seed", "run", "resources"}:
            if key in ("policy", SCENARIO_COLUMN):
                table[key] = table[key].map(plain)
            else:  # Python's float reads back every digit.
                table[key] = [float(cell or "nan") for cell in table[key]]
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is not as evaluate.py wrote it ({error}); move it away to draw from "
            f"{JOURNAL_NAME} instead"
        ) from None
    settings = table.set_index(["n_users", "resources", *run["columns"]]).index
    known = table["policy"].isin(run["policies"]) & settings.isin([*map(tuple, run["settings"])])
    known &= ~table.duplicated([*KEY, "run", *run["columns"]])
    if not known.all():
        raise ValueError(f"{path}: row {known.idxmin() + 1} is repeated, or not of this run")
    return table


def _has_whole_measurements(record: Record) -> bool:
    try:
        tasks = record["measured_tasks"]
        facts = record["system"]
        return (
            len({len(tasks[fact]) for fact in model_error.TASK_FACTS}) == 1
            and all(isinstance(facts[key], str) for key in ("started", "description"))
            and isinstance(facts["remarks"], dict)
        )
    except (KeyError, TypeError):
        return False


def read(folder: Path) -> Results:
    """The results in a folder, also of a run that was interrupted."""
    run, records = read_run(folder), read_journal(folder)
    if run["system"] and not all(map(_has_whole_measurements, records)):
        raise ValueError(f"{folder / JOURNAL_NAME} is damaged: it lacks measurements of an episode")
    policies, settings = list(run["policies"]), list(map(tuple, run["settings"]))
    order = {
        (name, number, setting, seed): (policies.index(name), number, settings.index(setting), seed)
        for name, number, setting, seed in map(key_of, records)
        if name in policies and setting in settings
    }
    records = [one for one in records if key_of(one) in order]
    records.sort(key=lambda one: order[key_of(one)])
    if not (folder / EPISODES_NAME).exists():
        return Results(run, episodes_of(records, run), records)
    return Results(run, _read_episodes(folder / EPISODES_NAME, run), records)
