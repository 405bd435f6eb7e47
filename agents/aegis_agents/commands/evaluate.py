"""evaluate.py and aegis-evaluate."""

import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import tyro

from aegis_agents.benchmark.loading.sources import from_words
from aegis_agents.benchmark.measures import measures_from
from aegis_agents.benchmark.results.folder import Results, failure_lines, read
from aegis_agents.benchmark.results.presentation import presented
from aegis_agents.benchmark.study import Study
from aegis_agents.catalogue import BUILT_IN, PAPER_POLICIES
from aegis_agents.commands.arguments import WholeNumber, Words, assignments, flat, parse
from aegis_agents.evaluation import run_study
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_USERS
from aegis_agents.support.progress import progress
from aegis_gym.support.console import plain_messages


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
    trust it), or file.py:name for an Agent or a factory. Several under one NAME, or a pattern, are
    runs of one method."""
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
    system: Annotated[str | None, tyro.conf.arg(metavar="FILE.py:NAME")] = None
    """Run on your real system, and report how far the simulator was off. NAME is a class or a
    function that takes the scenario."""


def _redrawn(args: Arguments, folder: Path) -> Results:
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


def _study_of(args: Arguments) -> Study:
    words = {
        name: flat(getattr(args, name)) for name in ("agents", "scenario", "sweep", "measures")
    }
    if args.paper and args.suite:
        raise ValueError("give --paper or --suite, not both")
    if args.stochastic and not words["agents"]:
        raise ValueError("--stochastic is for --agents, and none is given")
    swept = assignments("--sweep", "FIELD=A,B,C", args.sweep)
    built_ins = args.policies or (PAPER_POLICIES if args.paper else ())
    return Study(
        policies=from_words(built_ins, words["agents"], not args.stochastic),
        adds_usual_policies=not built_ins,
        built_ins_are_optional=not args.policies,
        scenarios=words["scenario"] or ([None] if args.paper else []),
        users=args.users or (PAPER_USERS if args.paper else ()),
        resources=args.resources or (PAPER_RESOURCES if args.paper else ()),
        sweep={name: values.split(",") for name, values in swept.items()},
        suite=args.suite,
        first_seed=args.first_seed,
        seeds=args.seeds,
        measures=measures_from(words["measures"]),
        log_tasks=args.log_tasks,
        explain=args.explain,
        reference=args.reference,
        headline=args.headline,
        show=args.show,
        out=args.out,
        needs_folder=True,
        jobs=args.jobs,
        cluster=args.cluster,
        system=args.system,
        arguments=asdict(args) | words,
    )


def _evaluated(args: Arguments) -> tuple[Path, Results]:
    study = _study_of(args)
    with progress("episodes") as show:
        results, folder = run_study(study, show)
    assert folder is not None
    return folder, results


def _evaluate(args: Arguments) -> int:
    """Run or redraw; the exit status."""
    folder, results = (
        (args.redraw, _redrawn(args, args.redraw)) if args.redraw else _evaluated(args)
    )

    # These import matplotlib, so they come after the checks.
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
