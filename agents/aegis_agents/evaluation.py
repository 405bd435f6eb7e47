"""The evaluation as a Python function."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aegis_agents.benchmark.settings import SettingGrid, grid_of
from aegis_agents.catalogue import BOUND, BUILT_IN, CEILING, REFERENCE, BuiltIn, default_policies
from aegis_agents.support.populations import listed
from aegis_gym.scenario import ScenarioLike
from aegis_gym.scenario.presets import SUITE_VERSION, SUITES

if TYPE_CHECKING:
    import pandas as pd

    from aegis_agents.benchmark.study import Study


def usual_policies(grid: SettingGrid, suite: bool) -> list[BuiltIn]:
    """Those that an evaluation tries if the user names none."""
    names = default_policies(grid.offloading)
    return [name for name in names if not (suite and name == CEILING)]


def settings_of(scenario: Any, users: Any, resources: Any, sweep: Any, suite: bool) -> SettingGrid:
    sources = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    if suite:
        problem, *others = [one for one in sources if one] or ["paper"]
        if others or problem not in list(SUITES) or listed(users) or listed(resources) or sweep:
            raise ValueError(
                "the suite fixes its scenarios; give no scenario, users, resources or sweep. For "
                'the suite of offloading, give only the scenario "offload"'
            )
        sources = list(SUITES[problem])
    return grid_of(sources, listed(users), listed(resources), sweep)


def study_of(
    policies_in: Callable[[SettingGrid], Sequence[Any] | Mapping[str, Any]],
    grid: SettingGrid,
    on_preset: Callable[[str], SettingGrid] | None,
    *,
    optional: bool,
    first_seed: int,
    seeds: int,
    suite: bool,
    reference: str | None,
    headline: str | None,
    show: Sequence[str],
    log_tasks: bool,
    explain: bool,
    measures: Mapping[str, Any],
    arguments: dict[str, Any],
) -> "Study":
    """A built-in that the study needs is added to it. With `optional`, one that does not apply is
    left out. If the user gave no scenario, `on_preset` makes the same grid on another preset."""
    from aegis_agents.benchmark.loading.presets import rows_and_grid
    from aegis_agents.benchmark.loading.sources import named
    from aegis_agents.benchmark.measures import tried_measures
    from aegis_agents.benchmark.running.recorder import RecordingOptions
    from aegis_agents.benchmark.study import Study, rows_of, seed_range

    def rows_in(grid: SettingGrid) -> Any:
        methods = named(policies_in(grid))
        for name in (reference, REFERENCE, BOUND) if suite else (reference,):
            if name in BUILT_IN:
                methods.setdefault(str(name), [BuiltIn(name)])
        if suite and not isinstance(methods[BOUND][0], BuiltIn):
            raise ValueError(f"the suite needs the name {BOUND!r} for itself; choose another")
        return rows_of(methods, grid, optional, may_skip=suite)

    seed_list = seed_range(first_seed, seeds)
    rows, grid, notes = rows_and_grid(rows_in, grid, on_preset)
    recording = RecordingOptions(bool(log_tasks), dict(measures), grid.offloading, bool(explain))
    return Study(
        rows,
        grid,
        seed_list,
        recording=recording,
        measure_trials=tried_measures(recording, grid),
        suite=SUITE_VERSION if suite else None,
        reference=reference,
        headline=headline,
        shown=show,
        arguments=arguments,
        notes=notes,
    )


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

    Returns:
        A table with one row for each episode, as in episodes.csv.

    Example:
        ```python
        episodes = evaluate({"aegis": "aegis", "mine": "my_ppo.zip"}, out="results/mine")
        print(episodes.groupby("policy")["return"].mean())
        ```
    """
    grid = settings_of(scenario, users, resources, sweep, suite)
    if log_tasks and out is None:
        raise ValueError("log_tasks needs a folder to write to; give out")
    if isinstance(policies, str) or not isinstance(policies, Sequence | Mapping | None):
        policies = [policies]
    study = study_of(
        lambda final: usual_policies(final, suite) if policies is None else policies,
        grid,
        None
        if suite or scenario is not None
        else lambda name: settings_of(name, users, resources, sweep, False),
        optional=policies is None,
        first_seed=first_seed,
        seeds=seeds,
        suite=suite,
        reference=reference,
        headline=headline,
        show=[show] if isinstance(show, str) else show or (),
        log_tasks=log_tasks,
        explain=explain,
        measures=measures or {},
        arguments={},
    )
    from aegis_agents.benchmark.study import failure_lines

    folder = None if out is None else Path(out)
    results = study.run(folder, jobs, cluster)
    for line in failure_lines(results.run):
        warnings.warn(line, stacklevel=2)
    if folder and results.policies:
        from aegis_agents.report.page import write_report

        write_report(folder, results)
    return results.episodes
