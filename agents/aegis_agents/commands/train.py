"""train.py and aegis-train."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import tyro

from aegis_agents.commands.arguments import WholeNumber, Words, assignments, parse
from aegis_agents.commands.shell import command_line, joined
from aegis_agents.learned.kinds import KINDS
from aegis_agents.learned.storage.agent_folder import RECORD_NAME
from aegis_agents.support.progress import progress
from aegis_agents.training import curve_path, train
from aegis_gym.support.console import plain_messages

_KINDS_HELP = (
    f"One of: {', '.join(KINDS)}. If not given, it is that of --from. Without that, it is ppo, or "
    "lookahead if the scenario has offloading."
)


@dataclass(frozen=True)
class Arguments:
    """Train an agent, validating it against AEGIS as it learns."""

    agent: Annotated[str | None, tyro.conf.arg(help=_KINDS_HELP, metavar="KIND")] = None
    users: tuple[WholeNumber, ...] = ()
    """Populations to train on. With neither this nor a scenario, ppo and ppo-prices train on the
    paper's ten settings, ppo-general and lookahead on varied scenarios, offload-ppo on
    varied-offload, and the others on 40 users."""
    resources: tuple[Literal["fixed", "scaled"], ...] = ()
    """Resource regimes to train on."""
    scenario: str | None = None
    """A TOML, JSON or YAML file, a preset's name, file.py:name, or varied or varied-offload for a
    new scenario in each episode."""
    steps: WholeNumber | None = None
    """Environment steps in all; each kind has its own default."""
    seed: WholeNumber = 0
    """Picks the run. Training never meets an evaluation seed, whatever this is."""
    cost_weight: float = 0.0
    """Train on reward minus this times the admitted risk, to trade return for a lower APR."""
    resume: bool = False
    """Go on from the checkpoint in the output folder."""
    tensorboard: bool = False
    """Also log to OUT/tensorboard."""
    out: Path | None = None
    """The agent's folder; runs/AGENT-seedSEED if not given. With --seeds, it holds one for each."""
    hyperparameters: Annotated[
        Words,
        tyro.conf.arg(name="set", metavar="NAME=VALUE ..."),
    ] = ()
    """Hyperparameters, as in learning_rate=3e-4 gamma=0.95."""
    device: str = "cpu"
    """Where torch computes, such as cuda."""
    start_from: Annotated[str | None, tyro.conf.arg(name="from", metavar="DIR")] = None
    """Start from the weights in this folder, or of this shipped agent."""
    seeds: tuple[WholeNumber, ...] = ()
    """Train one run for each of these, and draw their combined curve."""
    jobs: WholeNumber = 1
    """Local processes for those runs; -1 is one for each core."""
    cluster: str | None = None
    """The address of a Dask scheduler to run on instead."""


def _as_argument(folder: Path) -> str:
    """A bare name could be taken for an option or a built-in policy."""
    return str(folder) if len(folder.parts) > 1 else f"./{folder}"


def _run(args: Arguments, argv: Sequence[str]) -> None:
    options = dict(vars(args))
    options.update(
        hyperparameters=assignments("--set", "NAME=VALUE", args.hyperparameters),
        seeds=args.seeds or None,
    )
    command = joined(["python", "train.py", *(word for word in argv if word != "--resume")])
    with progress(args.agent or "training") as show:
        result = train(**options, _command=command, _show=show)
    folders = result if args.seeds else [result]
    for folder in folders:
        record = json.loads((folder / RECORD_NAME).read_text(encoding="utf-8"))
        best = record["validation"]
        print(
            f"Best weights, from step {best['steps']:,}, on validation seeds: return "
            f"{best['return']:.0f} (aegis {best['aegis_return']:.0f}), APR {best['apr']:.3f} "
            f"(aegis {best['aegis_apr']:.3f}).\nThe agent, log.csv and curve.png are in {folder}."
        )
    agents = list(map(_as_argument, folders))
    if args.seeds:
        print(f"Their combined curve: {curve_path(folders, record['kind'], args.out)}")
        agents = [f"my-{record['kind']}={one}" for one in agents]
    words: list[object] = ["--agents", *agents]
    if record["varied"]:
        words += ["--suite"]
    else:
        for flag, values in (("--users", args.users), ("--resources", args.resources)):
            if values:
                words += [flag, *values]
        if args.scenario:
            words += ["--scenario", args.scenario]
    print(f"Compare it with AEGIS:\n  {command_line('evaluate', *words)}")


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    with plain_messages("Run the same command with --resume to go on from the last checkpoint."):
        _run(parse(Arguments, argv), argv)
