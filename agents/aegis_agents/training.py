"""Training as a Python function."""

import contextlib
import math
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.running import backends
from aegis_agents.learned.hyperparameters import checked_hyperparameters
from aegis_agents.learned.kinds import KINDS
from aegis_agents.learned.storage.agent_folder import CHECKPOINT_NAME, SHIPPED, StoredAgent
from aegis_agents.learned.storage.curve import read_log, write_curve
from aegis_agents.learned.storage.run_record import PYTHON_CALL, read_run_record, warn_if_unchecked
from aegis_agents.learned.training.plan import (
    VARIED_IN_VALIDATION,
    Plan,
    record_of,
    varied_scenarios,
)
from aegis_agents.support import files
from aegis_agents.support.fingerprints import doubts_on_copy
from aegis_agents.support.numbers import as_whole_number
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_USERS, listed, scenarios_of
from aegis_agents.support.progress import progress_lines
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.episodes.suitability import warn_once
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.scenario.varied import VARIED, VARIED_OFFLOAD
from aegis_gym.support.digests import digest


def _scenarios(
    agent: str, source: ScenarioLike, users: Sequence[int], resources: Sequence[str]
) -> tuple[list[Scenario], list[dict[str, Any]]]:
    """A plan's `scenarios` and `varied`."""
    kind = KINDS[agent]
    if not kind.any_population and len(set(users)) > 1:
        raise ValueError(f"{agent} is built for one number of users; give one in --users")
    if source is None and kind.trains_on in (VARIED, VARIED_OFFLOAD):
        source = kind.trains_on
    varied: list[dict[str, Any]] = []
    if source in (VARIED, VARIED_OFFLOAD):
        if resources:
            raise ValueError("varied scenarios have capacities of their own; leave out --resources")
        if not kind.any_population:
            raise ValueError(f"{agent} is built for one scenario's bounds, so it cannot vary them")
        fixed: dict[str, Any] = {}
        if source == VARIED_OFFLOAD:
            fixed["preset"] = OFFLOAD_PRESET
        elif kind.task_form:
            fixed["n_levels"] = 6
        varied = [fixed | {"n_users": n_users} for n_users in users] or [fixed]
        seeds = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + VARIED_IN_VALIDATION)
        scenarios = varied_scenarios(seeds, varied)
    else:
        if kind.trains_on == "ten settings" and not users and source is None:
            users, resources = PAPER_USERS, resources or PAPER_RESOURCES
        scenarios = scenarios_of(source, users, resources)
    fields = ", ".join(scenarios[0].offloading_fields)
    if kind.from_expert and not fields:
        raise ValueError(f"{agent} needs a scenario with offloading; else use --agent tasks-ppo")
    if fields and not kind.learns_offloading:
        able = ", ".join(name for name, one in KINDS.items() if one.learns_offloading)
        raise ValueError(f"{agent} does not know {fields}; for offloading, use one of {able}")
    return scenarios, varied


def _usual_kind(source: ScenarioLike) -> str:
    """`source` is a loaded scenario, the name of a varied family, or None."""
    has_offloading = (
        source.has_offloading if isinstance(source, Scenario) else source == VARIED_OFFLOAD
    )
    return "lookahead" if has_offloading else "ppo"


def _starting_agent(source: str | os.PathLike[str]) -> StoredAgent:
    if Path(source).exists():
        return StoredAgent.read(Path(source))
    if source in (shipped := sorted(path.name for path in SHIPPED.iterdir())):
        return StoredAgent.read(SHIPPED / source)
    raise ValueError(f"{source} is neither a folder from train.py nor one of {', '.join(shipped)}")


def _folder_of(kind: str, seed: int, out: Any, several: bool) -> Path:
    if out is None:
        return Path("runs", f"{kind}-seed{seed}")
    return Path(out, f"seed{seed}") if several else Path(out)


def _begun_from_weights(folder: Path) -> dict[str, Any] | None:
    """The run in the folder, if it has a checkpoint and started from another agent's weights."""
    record = read_run_record(folder) if (folder / CHECKPOINT_NAME).exists() else None
    return record["run"] if record and record["run"].get("started_from") else None


def _resumed_kind(seeds: Sequence[int], out: Any, several: bool) -> str | None:
    """The kind of the runs that `--resume --from` goes on with, if only one kind has any."""
    folders = {_folder_of(kind, seed, out, several) for kind in KINDS for seed in seeds}
    kinds = {run.get("kind") for run in map(_begun_from_weights, folders) if run}
    return kinds.pop() if len(kinds) == 1 else None


def _starting_from(plan: Plan, source: Any, folder: Path, resume: bool, sets_width: bool) -> Plan:
    """A run that has a checkpoint no longer needs its source, which may have changed or gone."""
    if resume and (begun := _begun_from_weights(folder)):
        start, started_from = None, begun["started_from"]
        width = begun["hyperparameters"].get("width")
        with contextlib.suppress(ValueError):
            if digest([_starting_agent(source).weights]) != started_from:
                warnings.warn(
                    f"{folder} started from other weights than {source} has now, and goes on from "
                    "its own checkpoint",
                    stacklevel=3,
                )
    else:
        start = _starting_agent(source)
        if start.kind != plan.name or bool(start.policy_class) != bool(plan.policy_class):
            network = f" with the network {start.policy_class}" if start.policy_class else ""
            raise ValueError(f"{source} is a {start.kind}{network}; train the same from it")
        start.check(plan.scenarios[0])
        started_from, width = digest([start.weights]), start.width
    if sets_width and plan.hyperparameters["width"] != width:
        raise ValueError(f"the width is that of {source}, and cannot be set")
    settings = plan.hyperparameters | ({"width": width} if width else {})
    return replace(plan, start=start, started_from=started_from, hyperparameters=settings)


def _whole(name: str, value: Any, least: int) -> int:
    value = as_whole_number(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least}, got {value!r}")
    return int(value)


def _run_here(plan: Snapshot[Plan], folder: Path, resume: bool, tensorboard: bool) -> None:
    from aegis_agents.learned.run import run

    with plan.opened() as copy:
        run(copy, folder, resume, tensorboard, progress_lines(f"{copy.name}, seed {copy.seed}"))


def _contents(folder: Path) -> dict[str, bytes]:
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _lay_out(folder: Path, contents: Mapping[str, bytes]) -> None:
    for name in sorted(contents, reverse=True):  # Weights before the record that names them.
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(folder / name, contents[name])


def _run_away(
    plan: Snapshot[Plan], contents: dict[str, bytes], resume: bool, tensorboard: bool
) -> dict[str, bytes]:
    """On a worker with a disk of its own: the folder comes and goes with the job."""
    with tempfile.TemporaryDirectory() as folder:
        _lay_out(Path(folder), contents)
        _run_here(plan, Path(folder), resume, tensorboard)
        return _contents(Path(folder))


def _on_cluster(plans: Mapping[Path, Plan], address: str, *flags: bool) -> None:
    folders, failures = list(plans), []
    jobs = [
        (Snapshot(plan, must_travel=True), _contents(folder), *flags)
        for folder, plan in plans.items()
    ]
    for number, result in backends.on_cluster(_run_away, jobs, address):
        if isinstance(result, Exception):
            failures.append(f"{folders[number]}: {type(result).__name__}: {result}")
            continue
        with files.locked(folders[number]):
            _lay_out(folders[number], result)
            for name in _contents(folders[number]).keys() - result.keys():
                if name.endswith(".safetensors"):
                    (folders[number] / name).unlink()
    if failures:
        raise OSError("training failed on the cluster:\n  " + "\n  ".join(failures))


def curve_path(folders: Sequence[Path], agent: str, out: Any) -> Path:
    """Where the curve of several seeds goes."""
    return folders[0].parent / ("curve.png" if out else f"{agent}-curve.png")


def train(
    agent: str | None = None,
    *,
    scenario: ScenarioLike = None,
    users: int | Sequence[int] | None = None,
    resources: str | Sequence[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    seeds: Sequence[int] | None = None,
    cost_weight: float = 0.0,
    hyperparameters: Mapping[str, Any] | None = None,
    start_from: str | os.PathLike[str] | None = None,
    policy_class: Any = None,
    device: str = "cpu",
    resume: bool = False,
    tensorboard: bool = False,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    cluster: str | None = None,
    _command: str = PYTHON_CALL,
    _show: Callable[[int, int, str], None] | None = None,
) -> Any:
    """Train an agent, as train.py does.

    Args:
        agent: The kind of agent. If not given, it is that of `start_from`. Without that, it is
            "ppo", or "lookahead" if the scenario has offloading.
        scenario: Anything that `load_scenario` takes. With "varied" or "varied-offload", each
            episode has a new scenario. Each kind has its own default.
        users: The numbers of users to train on.
        resources: "fixed", "scaled" or both.
        steps: The number of environment steps in all. Each kind has its own default.
        seed: It picks the run. Training never meets an evaluation seed, whatever this is.
        seeds: Several seeds in place of `seed`. Each gets its own run.
        cost_weight: This times the admitted risk is taken off the reward, to lower the APR.
        hyperparameters: New values, by name.
        start_from: A folder or a shipped agent's name, whose weights the run starts from.
        policy_class: A subclass of `EquivariantPolicy`, for "ppo" and "ppo-general".
        device: Where torch computes.
        resume: Whether to go on from the checkpoint in the folder.
        tensorboard: Whether to log to TensorBoard too.
        out: The agent's folder. If not given, it is runs/AGENT-seedSEED. With `seeds`, it holds
            one folder for each run.
        jobs: The number of local processes for the runs. -1 is one for each core.
        cluster: The address of a Dask scheduler to run on instead.

    Returns:
        The path of the agent's folder. With `seeds`, it is a list of paths.

    Example:
        ```python
        folder = train("tasks-ppo", steps=200_000, hyperparameters={"gamma": 0.9})
        ```
    """
    if seeds is not None and (seed or not len(seeds)):
        raise ValueError("give --seed, or one or more --seeds")
    several, given = seeds is not None, dict(hyperparameters or {})
    numbers = [
        _whole("--seed", one, 0) for one in dict.fromkeys([seed] if seeds is None else seeds)
    ]
    if agent is None and start_from is not None:
        try:
            agent = _starting_agent(start_from).kind
        except ValueError:
            if not (resume and (agent := _resumed_kind(numbers, out, several))):
                raise
    if scenario not in (None, VARIED, VARIED_OFFLOAD):
        scenario = load_scenario(scenario)
    if (agent := agent or _usual_kind(scenario)) not in KINDS:
        raise ValueError(f"agent must be one of {', '.join(KINDS)}, got {agent!r}")
    steps, jobs = (
        None if steps is None else _whole("--steps", steps, 1),
        backends.checked_jobs(jobs),
    )
    if not 0 <= cost_weight < math.inf:
        raise ValueError(f"--cost-weight must be 0 or more, got {cost_weight}")
    if cost_weight and agent == "lookahead":
        raise ValueError("lookahead takes no --cost-weight; lookahead-safe prices risk as it plays")
    if policy_class and (KINDS[agent].algorithm != "per-user PPO" or KINDS[agent].decides_alone):
        raise ValueError(f"policy_class is for ppo and ppo-general, not {agent}")
    scenarios, varied = _scenarios(agent, scenario, listed(users), listed(resources))
    warn_once(doubts_on_copy(scenarios[0]))
    kind = KINDS[agent].for_scenario(scenarios[0])
    settings = checked_hyperparameters(agent, kind, given)
    scenario_record = record_of(scenarios[0])
    plans = {}
    for number in numbers:
        folder = _folder_of(agent, number, out, several)
        stored = read_run_record(folder) if resume else None
        plans[folder] = plan = Plan(
            name=agent,
            scenarios=scenarios,
            steps=steps or (stored["steps"] if stored else kind.steps),
            seed=number,
            cost_weight=float(cost_weight),
            hyperparameters=settings,
            command=_command,
            varied=varied,
            policy_class=policy_class,
            device=device,
            scenario_record=scenario_record,
        )
        if start_from is not None:
            plans[folder] = _starting_from(plan, start_from, folder, resume, "width" in given)

    from aegis_agents.learned import run  # Imports torch, so after the quick checks.

    for folder, plan in plans.items():
        run.check_folder(folder, plan, resume)
        if resume:
            warn_if_unchecked(folder, plan.scenarios[0])
    if cluster:
        _on_cluster(plans, cluster, resume, tensorboard)
    elif jobs > 1 and len(plans) > 1:
        work = [
            (Snapshot(plan, must_travel=True), path.absolute(), resume, tensorboard)
            for path, plan in plans.items()
        ]
        list(backends.on_cores(_run_here, work, jobs))
    else:
        for folder, plan in plans.items():
            run.run(plan, folder, resume, tensorboard, _show or (lambda *_: None))
    folders = list(plans)
    if seeds is None:
        return folders[0]
    if logs := list(filter(None, map(read_log, folders))):
        write_curve(curve_path(folders, agent, out), logs, agent)
    return folders
