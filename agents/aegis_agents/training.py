"""Training as a Python function."""

import math
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.running import backends
from aegis_agents.benchmark.running.serialisation import deserialise, serialise
from aegis_agents.catalogue import SHIPPED
from aegis_agents.learned.hyperparameters import checked_hyperparameters
from aegis_agents.learned.kinds import KINDS
from aegis_agents.learned.storage.agent_folder import StoredAgent
from aegis_agents.learned.storage.curve import read_log, write_curve
from aegis_agents.learned.training.plan import VARIED_IN_VALIDATION, Plan, varied_scenarios
from aegis_agents.support import files
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_USERS, listed, scenarios_of
from aegis_agents.support.progress import progress_lines
from aegis_gym.scenario import Scenario, ScenarioLike
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.scenario.varied import VARIED


def _scenarios(
    agent: str, source: ScenarioLike, users: Sequence[int], resources: Sequence[str]
) -> tuple[list[Scenario], list[dict[str, Any]]]:
    """A plan's `scenarios` and `varied`."""
    kind = KINDS[agent]
    if not kind.any_population and len(set(users)) > 1:
        raise ValueError(f"{agent} is built for one number of users; give one in --users")
    if source == VARIED or (source is None and kind.trains_on == VARIED):
        if resources:
            raise ValueError("varied scenarios have capacities of their own; leave out --resources")
        if not kind.any_population:
            raise ValueError(f"{agent} is built for one scenario's bounds, so it cannot vary them")
        fixed = {"n_levels": 6} if kind.task_actions else {}
        varied = [fixed | {"n_users": n_users} for n_users in users] or [fixed]
        seeds = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + VARIED_IN_VALIDATION)
        return varied_scenarios(seeds, varied), varied
    if kind.trains_on == "ten settings" and not users and source is None:
        users, resources = PAPER_USERS, resources or PAPER_RESOURCES
    return scenarios_of(source, users, resources), []


def _starting_agent(source: str | os.PathLike[str]) -> StoredAgent:
    if Path(source).exists():
        return StoredAgent.read(Path(source))
    if source in (shipped := sorted(path.name for path in SHIPPED.iterdir())):
        return StoredAgent.read(SHIPPED / source)
    raise ValueError(f"{source} is neither a folder from train.py nor one of {', '.join(shipped)}")


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least}, got {value!r}")
    return int(value)


def _run_here(package: bytes, folder: Path, resume: bool, tensorboard: bool) -> None:
    from aegis_agents.learned.run import run

    plan = deserialise(package)
    run(plan, folder, resume, tensorboard, progress_lines(f"{plan.name}, seed {plan.seed}"))


def _contents(folder: Path) -> dict[str, bytes]:
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _lay_out(folder: Path, contents: Mapping[str, bytes]) -> None:
    for name in sorted(contents, reverse=True):  # Weights before the record that names them.
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(folder / name, contents[name])


def _run_away(
    package: bytes, contents: dict[str, bytes], resume: bool, tensorboard: bool
) -> dict[str, bytes]:
    """On a worker with a disk of its own: the folder comes and goes with the job."""
    with tempfile.TemporaryDirectory() as folder:
        _lay_out(Path(folder), contents)
        _run_here(package, Path(folder), resume, tensorboard)
        return _contents(Path(folder))


def _on_cluster(plans: Mapping[Path, Plan], address: str, *flags: bool) -> None:
    folders, failures = list(plans), []
    jobs = [(serialise(plan), _contents(folder), *flags) for folder, plan in plans.items()]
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
    _command: str = "aegis_agents.train(...)",
    _show: Callable[[int, int, str], None] | None = None,
) -> Any:
    """Train as train.py does. Returns the agent's folder, or with `seeds` a list of them.

    `agent` is the kind: that of `start_from` if there is one, else "ppo". `scenario` may also be
    "varied". `policy_class` is a subclass of `EquivariantPolicy`, for "ppo" and "ppo-general".
    """
    start = None if start_from is None else _starting_agent(start_from)
    agent, given = agent or (start.kind if start else "ppo"), dict(hyperparameters or {})
    if agent not in KINDS:
        raise ValueError(f"agent must be one of {', '.join(KINDS)}, got {agent!r}")
    if seeds is not None and (seed or not len(seeds)):
        raise ValueError("give --seed, or one or more --seeds")
    numbers = [
        _whole("--seed", one, 0) for one in dict.fromkeys([seed] if seeds is None else seeds)
    ]
    steps, jobs = (
        None if steps is None else _whole("--steps", steps, 1),
        backends.checked_jobs(jobs),
    )
    if not 0 <= cost_weight < math.inf:
        raise ValueError(f"--cost-weight must be 0 or more, got {cost_weight}")
    if cost_weight and agent == "lookahead":
        raise ValueError("lookahead takes no --cost-weight; lookahead-safe prices risk as it plays")
    if policy_class and KINDS[agent].algorithm != "per-user PPO":
        raise ValueError(f"policy_class is for ppo and ppo-general, not {agent}")
    settings = checked_hyperparameters(agent, given)
    scenarios, varied = _scenarios(agent, scenario, listed(users), listed(resources))
    if start:
        if start.kind != agent or bool(start.policy_class) != bool(policy_class):
            network = f" with the network {start.policy_class}" * bool(start.policy_class)
            raise ValueError(f"{start_from} is a {start.kind}{network}; train the same from it")
        if "width" in given and settings["width"] != start.width:
            raise ValueError(f"the width is that of {start_from}, and cannot be set")
        settings |= {"width": start.width} if start.width else {}
        start.check(scenarios[0])

    from aegis_agents.learned import run  # Imports torch, so after the quick checks.

    base = Plan(agent, scenarios, 0, 0, float(cost_weight), settings, _command, varied, start)
    plans = {}
    for number in numbers:
        folder = Path("runs", f"{agent}-seed{number}") if out is None else Path(out)
        folder = folder / f"seed{number}" if out is not None and seeds is not None else folder
        planned = steps or (resume and run.planned_steps(folder)) or KINDS[agent].steps
        plan = replace(base, steps=planned, seed=number, policy_class=policy_class, device=device)
        run.check_folder(folder, plan, resume)
        plans[folder] = plan
    if cluster:
        _on_cluster(plans, cluster, resume, tensorboard)
    elif jobs > 1 and len(plans) > 1:
        work = [
            (serialise(one), path.absolute(), resume, tensorboard) for path, one in plans.items()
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
