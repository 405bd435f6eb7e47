"""The evaluation. `run_study` takes these steps, for `evaluate` and for the command alike:

settings -> contestants -> episodes to play -> rows -> folder -> report
"""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aegis_agents.benchmark import real_system
from aegis_agents.benchmark.checks.matching import require_repeatable
from aegis_agents.benchmark.checks.repeating import unrepeated
from aegis_agents.benchmark.checks.suitability import warn_of_unsuited_values
from aegis_agents.benchmark.checks.sweeps import warn_of_sweeps
from aegis_agents.benchmark.description import describe_study
from aegis_agents.benchmark.loading.lineup import lineup_of
from aegis_agents.benchmark.marks import DOES_NOT_REPEAT
from aegis_agents.benchmark.measures import tried_measures, warn_of_unrepeated_measures
from aegis_agents.benchmark.results import folder as result_folder
from aegis_agents.benchmark.results.identity import claimed, default_folder, require_same_episodes
from aegis_agents.benchmark.rows import collect_rows, doubted_episodes
from aegis_agents.benchmark.running.backends import checked_jobs
from aegis_agents.benchmark.running.jobs import play, useful_processes
from aegis_agents.benchmark.running.on_system import play_on_system, simulated_records
from aegis_agents.benchmark.running.recorder import RecordingOptions
from aegis_agents.benchmark.study import Study
from aegis_agents.support.populations import listed
from aegis_agents.support.progress import Show
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.scenario import ScenarioLike
from aegis_gym.systems import SystemLike, factory_of

if TYPE_CHECKING:
    import pandas as pd


def run_study(
    study: Study, show: Show = lambda done, total, note: None
) -> tuple[result_folder.Results, Path | None]:
    """Play what the study's folder does not hold yet. It gives the results, and that folder."""
    # The settings.
    grid = study.settings()
    seeds = study.seed_range()
    jobs = None if study.jobs is None else checked_jobs(study.jobs)
    system = identity = None
    if study.system is not None:
        real_system.check_choices(study)
        system = factory_of(study.system)
        identity = real_system.identity_of(study.system, system)

    # The contestants. If the user gave no scenario, they may choose other settings.
    contestants, grid, note = lineup_of(study, grid)
    if system:
        real_system.check_contestants(contestants)
    options = RecordingOptions(
        log_tasks=study.log_tasks,
        measures=dict(study.measures),
        offloading=grid.offloading,
        names_models=grid.names_models,
        explain=study.explain,
        on_system=system is not None,
    )
    measure_checksums = tried_measures(options, grid)
    require_repeatable(grid, contestants)
    unsuited = warn_of_unsuited_values(grid)
    description = describe_study(study, grid, seeds, contestants, measure_checksums, identity)
    folder = study.out or (default_folder(description) if study.needs_folder else None)

    # The episodes to play, and what to record of them.
    episodes = [episode for contestant in contestants for episode in contestant.episodes(seeds)]
    keys = [episode.key for episode in episodes]
    if study.explain and folder:
        options = replace(options, replayed=(result_folder.main_setting_of(description), seeds[0]))
    recording = Snapshot(options, options.measures.values())

    with claimed(folder, description) as (description, journal):
        # The rows. The folder may have some from a run that was stopped.
        stored = journal.finished(keys) if journal else {}
        missing = set(keys) - set(stored)
        doubted = doubted_episodes(stored, grid, contestants, study.measures)
        processes = jobs or useful_processes(len(missing) + len(doubted))
        cluster = study.cluster
        if not (missing or doubted):  # The repeat check alone needs no workers.
            processes, cluster = 1, None
        # Neither of the two generators plays anything until it is read.
        if system:
            played_again = simulated_records(episodes, doubted)
            played = play_on_system(episodes, missing, recording, system, grid.scenarios)
        else:
            played_again = play(episodes, doubted, recording, processes, cluster)
            played = play(episodes, missing, recording, processes, cluster)
        if journal and doubted:
            require_same_episodes(journal.folder, stored, played_again)
        rows = collect_rows(keys, stored, played, journal, show)
        if not system:  # Real episodes never repeat.
            for name in unrepeated(contestants, processes, cluster):
                description = result_folder.with_mark(description, name, DOES_NOT_REPEAT)

        # The folder.
        results = result_folder.results_of(description, rows)
        results.run["notes"] = [
            *filter(None, [note]),
            *unsuited,
            *warn_of_sweeps(results.episodes, grid),
            *warn_of_unrepeated_measures(options, grid, measure_checksums),
        ]
        if journal:
            result_folder.write(journal, results, options.task_columns)
    return results, folder


def evaluate(
    policies: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    scenario: ScenarioLike | Sequence[ScenarioLike] = None,
    users: int | Sequence[int] | None = None,
    resources: str | Sequence[str] | None = None,
    seeds: int = 30,
    first_seed: int = 0,
    jobs: int = 1,
    cluster: str | None = None,
    out: str | os.PathLike[str] | None = None,
    sweep: Mapping[str, Sequence[float | str]] | None = None,
    suite: bool = False,
    reference: str | None = None,
    log_tasks: bool = False,
    measures: Mapping[str, Callable[..., float]] | None = None,
    headline: str | None = None,
    show: str | Sequence[str] | None = None,
    explain: bool = False,
    system: SystemLike | None = None,
) -> "pd.DataFrame":
    """Run policies on the same seeds, so that all of them meet the same worlds.

    If a policy raises an exception in an episode, that episode is left out with a warning.

    Args:
        policies: A list of policies, or a dict that names them. A policy is a built-in's name, a
            path, an `Agent`, an object with `predict`, or a factory. A list or a pattern of paths
            under one name is several training runs of one method. If not given, it is all
            built-ins that apply.
        scenario: Anything that `load_scenario` takes, or a list of several. If not given, it is
            the paper's, or the preset "offload" if an agent was made for offloading.
        users: The numbers of users. If not given, it is the scenario's.
        resources: "fixed", "scaled" or both. If not given, it is the scenario's.
        seeds: The number of seeds.
        first_seed: The first of them.
        jobs: The number of local processes. -1 is one for each core.
        cluster: The address of a Dask scheduler to run on instead.
        out: Where to write the result folder and its report. A second call goes on from there.
        sweep: Numeric fields of the scenario, each with its values or with factors such as "0.5x".
            "POLICY.PARAMETER" sweeps a factory's keyword or a built-in's parameter.
        suite: Whether to run a suite of ten scenarios: the paper's, or with `scenario="offload"`
            that of offloading. AEGIS and the bound are then added.
        reference: The policy that the report compares the others with. It is "aegis" if not given.
        log_tasks: Whether to write a row for each task into `out`.
        measures: Further columns, each a function of an episode's rows of tasks. If a function has
            a second parameter with no default, it gets the episode's scenario too.
        headline: The metric or measure that the report is about. It is the return if not given. For
            a measure, add ":higher" or ":lower" to say which is better.
        show: The policies that the figures show beside your agents and the reference, or "all".
        explain: Whether to add the account, which says where each policy's reward went. With `out`,
            it also writes replay.html.
        system: A function that takes the scenario and returns a real `aegis_gym.System`. The
            episodes then run on it, and the report says how far the simulator was off. If the
            system raises, the evaluation stops with a `ValueError`, and `out` keeps what finished.

    Returns:
        A table with one row for each episode, as in episodes.csv.

    Example:
        ```python
        episodes = evaluate({"aegis": "aegis", "mine": "my_ppo.zip"}, out="results/mine")
        print(episodes.groupby("policy")["return"].mean())
        ```
    """
    if log_tasks and out is None:
        raise ValueError("log_tasks needs a folder to write to; give out")
    if isinstance(policies, str) or not isinstance(policies, Sequence | Mapping | None):
        policies = [policies]
    if isinstance(scenario, list | tuple):
        scenarios = list(scenario) or [None]
    else:
        scenarios = [] if scenario is None else [scenario]
    study = Study(
        policies=() if policies is None else policies,
        adds_usual_policies=policies is None,
        built_ins_are_optional=policies is None,
        scenarios=scenarios,
        users=listed(users),
        resources=listed(resources),
        sweep=sweep,
        suite=suite,
        first_seed=first_seed,
        seeds=seeds,
        measures=measures or {},
        log_tasks=bool(log_tasks),
        explain=bool(explain),
        reference=reference,
        headline=headline,
        show=[show] if isinstance(show, str) else show or (),
        out=None if out is None else Path(out),
        jobs=jobs,
        cluster=cluster,
        system=system,
    )
    results, folder = run_study(study)

    # The report.
    for line in result_folder.failure_lines(results.run):
        warnings.warn(line, stacklevel=2)
    if folder and results.policies:
        from aegis_agents.report.page import write_report  # Imports matplotlib.

        write_report(folder, results)
    return results.episodes
