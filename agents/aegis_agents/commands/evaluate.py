"""evaluate.py and aegis-evaluate."""

import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import tyro

from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.catalogue import BUILT_IN, PAPER_POLICIES
from aegis_agents.commands.arguments import WholeNumber, Words, assignments, flat, parse
from aegis_agents.evaluation import settings_of, study_of, usual_policies
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_USERS
from aegis_agents.support.progress import progress
from aegis_gym.support.console import plain_messages

if TYPE_CHECKING:
    from aegis_agents.benchmark.results.folder import Results


@dataclass(frozen=True)
class Arguments:
    """Compare schedulers over matched seeds, and write a report."""

    policies: Annotated[
        tuple[str, ...],
        tyro.conf.arg(
            help=f"Built-ins and bounds; if not given, all that apply: {', '.join(BUILT_IN)}."
        ),
    ] = ()
    agents: Annotated[Words, tyro.conf.arg(metavar="[NAME=]AGENT ...")] = ()
    """Your own: a folder from train.py or RL Zoo, a Stable-Baselines3 zip (a pickle: only if you
    trust it), or module:factory. Several under one NAME, or a pattern, are runs of one method."""
    users: tuple[WholeNumber, ...] = ()
    """Populations; the scenario's if not given."""
    resources: tuple[Literal["fixed", "scaled"], ...] = ()
    """Resource regimes; the scenario's if not given."""
    seeds: WholeNumber = 30
    """The number of matched seeds."""
    first_seed: WholeNumber = 0
    """The first of them."""
    scenario: Annotated[Words, tyro.conf.arg(metavar="SCENARIO ...")] = ()
    """TOML, JSON or YAML files, presets' names, or file.py:name."""
    paper: bool = False
    """The paper's study: its seven methods, five populations and both regimes."""
    jobs: WholeNumber | None = None
    """Local processes; one for each core, up to 8, if not given."""
    cluster: str | None = None
    """The address of a Dask scheduler to run on instead."""
    out: Path | None = None
    """The result folder; if not given, one under results/ that is named after the study."""
    redraw: Path | None = None
    """Only draw the report of this result folder again; nothing is run."""
    suite: bool = False
    """The fixed suite of ten scenarios, with one score for each policy. With --scenario offload,
    it is the suite of offloading."""
    sweep: Annotated[Words, tyro.conf.arg(metavar="FIELD=A,B,C ...")] = ()
    """Vary a numeric field, as in capacity.bandwidth_hz=25e6,50e6 or tasks.deadline_s=0.5x,1x,
    or a policy's own parameter, as in planner.risk_aversion=0,1,2."""
    reference: str | None = None
    """The policy to pair the others with; aegis if not given. It also goes with --redraw."""
    stochastic: bool = False
    """Ask your agents for deterministic=False."""
    log_tasks: bool = False
    """Write a row for each task to tasks.csv.gz."""
    measures: Annotated[Words, tyro.conf.arg(metavar="[NAME=]FILE.py:FUNCTION ...")] = ()
    """Further columns, each a function of an episode's rows of tasks, and perhaps its scenario."""
    headline: Annotated[str | None, tyro.conf.arg(metavar="COLUMN[:higher|:lower]")] = None
    """The metric or measure that the report is about; the return if not given. A measure needs its
    better direction. It also goes with --redraw."""
    show: Annotated[tuple[str, ...], tyro.conf.arg(metavar="POLICY ...")] = ()
    """What figures show beside your agents and the reference, or all. It also goes with
    --redraw."""
    explain: bool = False
    """Say where each policy's reward went, and write a replay of one episode."""


def _redrawn(args: Arguments, folder: Path) -> "Results":
    from aegis_agents.benchmark.results.folder import read
    from aegis_agents.benchmark.results.presentation import presented

    if args != Arguments(
        redraw=folder, reference=args.reference, headline=args.headline, show=args.show
    ):
        raise ValueError(
            "--redraw takes a result folder, and no other option but --reference, --headline and "
            "--show"
        )
    results = read(folder)
    run = presented(results.run, results.policies, args.reference, args.headline, args.show)
    return replace(results, run=run)


def _evaluated(args: Arguments) -> tuple[Path, "Results"]:
    words = {
        name: flat(getattr(args, name)) for name in ("agents", "scenario", "sweep", "measures")
    }
    if args.paper and args.suite:
        raise ValueError("give --paper or --suite, not both")
    if args.stochastic and not words["agents"]:
        raise ValueError("--stochastic is for --agents, and none is given")
    users = args.users or (PAPER_USERS if args.paper else ())
    resources = args.resources or (PAPER_RESOURCES if args.paper else ())
    swept = assignments("--sweep", "FIELD=A,B,C", args.sweep)
    sweep = {name: values.split(",") for name, values in swept.items()}
    grid = settings_of(words["scenario"], users, resources, sweep, args.suite)

    from aegis_agents.benchmark.loading.sources import from_words
    from aegis_agents.benchmark.measures import measures_from
    from aegis_agents.benchmark.results.identity import default_folder

    def policies_in(final: SettingGrid) -> list[Any]:
        usual = PAPER_POLICIES if args.paper else usual_policies(final, args.suite)
        return from_words(args.policies or usual, words["agents"], not args.stochastic)

    has_scenario = words["scenario"] or args.paper or args.suite
    study = study_of(
        policies_in,
        grid,
        None if has_scenario else lambda name: settings_of(name, users, resources, sweep, False),
        optional=not args.policies,
        first_seed=args.first_seed,
        seeds=args.seeds,
        suite=args.suite,
        reference=args.reference,
        headline=args.headline,
        show=args.show,
        log_tasks=args.log_tasks,
        explain=args.explain,
        measures=measures_from(words["measures"]),
        arguments=asdict(args) | words,
    )
    folder = args.out or default_folder(study.description)
    with progress("episodes") as show:
        return folder, study.run(folder, args.jobs, args.cluster, show)


def _evaluate(args: Arguments) -> int:
    """Run or redraw; the exit status."""
    folder, results = (
        (args.redraw, _redrawn(args, args.redraw)) if args.redraw else _evaluated(args)
    )

    # These import matplotlib, so they come after the checks.
    from aegis_agents.benchmark.study import failure_lines
    from aegis_agents.report.page import write_report
    from aegis_agents.report.terminal import print_results

    for line in (failures := failure_lines(results.run)):
        print(f"error: {line}", file=sys.stderr)
    page = write_report(folder, results)
    tasks = "tasks.csv.gz, " if results.run["log_tasks"] else ""
    tasks += "replay.html, " * (folder / "replay.html").exists()
    print_results(results)
    print(f"\nReport: {page}")
    print(f"Beside it: episodes.csv, {tasks}run.json, figures/ and tables/.")
    return 1 if failures and not args.redraw else 0


def main(argv: Sequence[str] | None = None) -> None:
    with plain_messages("Finished episodes are kept; the same command goes on from them."):
        status = _evaluate(parse(Arguments, argv))
    if status:
        raise SystemExit(status)
