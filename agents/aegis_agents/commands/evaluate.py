"""evaluate.py and aegis-evaluate."""

import json
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro

from aegis_agents.catalogue import BUILT_IN, PAPER_POLICIES
from aegis_agents.commands.shell import progress_bar
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_USERS, scenarios_of
from aegis_gym.support.console import plain_messages


@dataclass(frozen=True)
class Arguments:
    """Compare schedulers on AegisEdge-v0 over matched seeds, and write a report."""

    policies: Annotated[
        tuple[str, ...],
        tyro.conf.arg(
            help=f"Built-in policies and bounds; all if not given: {', '.join(BUILT_IN)}."
        ),
    ] = ()
    agents: tuple[str, ...] = ()
    """Your own: a folder from train.py, a Stable-Baselines3 zip (a pickle: only if you trust it),
    or module:factory."""
    users: tuple[int, ...] = ()
    """Populations; the scenario's if not given."""
    resources: tuple[Literal["fixed", "scaled"], ...] = ()
    """Resource regimes; the scenario's if not given."""
    seeds: int = 30
    """The number of matched seeds."""
    first_seed: int = 0
    """The first of them."""
    scenario: str | None = None
    """A TOML, JSON or YAML file, or a preset's name."""
    paper: bool = False
    """The paper's study: its seven methods, five populations and both regimes."""
    jobs: int | None = None
    """Local processes; one for each core, up to 8, if not given."""
    cluster: str | None = None
    """The address of a Dask scheduler to run on instead."""
    out: Path | None = None
    """The result folder; if not given, one under results/ that is named after the study."""
    redraw: Path | None = None
    """Only draw the report of this result folder again; nothing is run."""


def _evaluate(args: Arguments) -> int:
    """Run or redraw; the exit status."""
    if args.redraw and args != Arguments(redraw=args.redraw):
        raise ValueError("--redraw takes a result folder and no other option")
    users = args.users or (PAPER_USERS if args.paper else ())
    resources = args.resources or (PAPER_RESOURCES if args.paper else ())
    scenarios = scenarios_of(args.scenario, users, resources)

    # These import pandas and matplotlib, so they come after the quick checks.
    from aegis_agents.benchmark.results import read
    from aegis_agents.benchmark.study import Study, entries_of, failure_lines, seed_range
    from aegis_agents.report.page import write_report
    from aegis_agents.report.terminal import print_results

    if args.redraw:
        folder, results = args.redraw, read(args.redraw)
    else:
        seeds = seed_range(args.first_seed, args.seeds)
        built_in = args.policies or (PAPER_POLICIES if args.paper else BUILT_IN)
        print("Loading policies. The first run also compiles them.", file=sys.stderr)
        entries = entries_of([*built_in, *args.agents], scenarios, optional=not args.policies)
        study = Study(entries, scenarios, seeds, json.loads(json.dumps(asdict(args), default=str)))
        folder = args.out or study.default_folder()
        with progress_bar("episodes") as show:
            results = study.run(folder, args.jobs, args.cluster, show)
    for line in (failures := failure_lines(results.run)):
        print(f"error: {line}", file=sys.stderr)
    page = write_report(folder, results)
    print_results(results)
    print(f"\nReport: {page}")
    print("Beside it: episodes.csv, run.json, figures/ and tables/.")
    return 1 if failures and not args.redraw else 0


def main(argv: Sequence[str] | None = None) -> None:
    args = tyro.cli(Arguments, args=argv, config=(tyro.conf.FlagCreatePairsOff,))
    with plain_messages("Finished episodes are kept; the same command goes on from them."):
        status = _evaluate(args)
    if status:
        raise SystemExit(status)
