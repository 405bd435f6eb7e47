"""train.py and aegis-train."""

import math
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import tyro

from aegis_agents.commands.shell import command_line, progress_bar
from aegis_agents.support.populations import PAPER_RESOURCES, PAPER_USERS, scenarios_of
from aegis_gym.support.console import plain_messages


@dataclass(frozen=True)
class Arguments:
    """Train an agent on AegisEdge-v0, validating it against AEGIS as it learns."""

    agent: Literal["ppo", "ppo-prices", "ppo-stock", "sac", "dqn"] = "ppo"
    """ppo allocates for any number of users; ppo-prices and dqn set AEGIS's prices; ppo-stock and
    sac are Stable-Baselines3's defaults on the flat action."""
    users: tuple[int, ...] = ()
    """Populations to train on. With neither this nor a scenario, ppo and ppo-prices train on the
    paper's ten settings and the others on 40 users."""
    resources: tuple[Literal["fixed", "scaled"], ...] = ()
    """Resource regimes to train on."""
    scenario: str | None = None
    """A TOML, JSON or YAML file, or a preset's name."""
    steps: int | None = None
    """Environment steps in all; each kind has its own default."""
    seed: int = 0
    """Picks the run. Training never meets an evaluation seed, whatever this is."""
    cost_weight: float = 0.0
    """Train on reward minus this times the admitted risk, to trade return for a lower APR."""
    resume: bool = False
    """Go on from the checkpoint in the output folder."""
    tensorboard: bool = False
    """Also log to OUT/tensorboard."""
    out: Path | None = None
    """The agent's folder; runs/AGENT-seedSEED if not given."""


def _check(args: Arguments) -> None:
    if args.steps is not None and args.steps < 1:
        raise ValueError(f"--steps must be at least 1, got {args.steps}")
    if args.seed < 0:
        raise ValueError(f"--seed must be 0 or more, got {args.seed}")
    if not 0 <= args.cost_weight < math.inf:
        raise ValueError(f"--cost-weight must be 0 or more, got {args.cost_weight}")


def _run(args: Arguments, argv: Sequence[str]) -> None:
    _check(args)
    everywhere = args.agent in ("ppo", "ppo-prices") and not (args.users or args.scenario)
    users = PAPER_USERS if everywhere else args.users
    resources = args.resources or (PAPER_RESOURCES if everywhere else ())
    scenarios = scenarios_of(args.scenario, users, resources)

    from aegis_agents.learned.kinds import KINDS  # Imports torch, so after the quick checks.
    from aegis_agents.learned.training import Plan, planned_steps, train

    kind = KINDS[args.agent]
    if not kind.any_population and len(set(users)) > 1:
        raise ValueError(f"{args.agent} is built for one number of users; give one in --users")
    command = shlex.join(["python", "train.py", *(word for word in argv if word != "--resume")])
    folder = args.out or Path("runs", f"{args.agent}-seed{args.seed}")
    steps = args.steps or (planned_steps(folder) if args.resume else None) or kind.steps
    plan = Plan(args.agent, scenarios, steps, args.seed, args.cost_weight, command)
    with progress_bar(args.agent) as bar:

        def show(steps: int, progress: Any) -> None:
            bar(min(steps, plan.steps), plan.steps, f"best {progress.best['score']:+.1%} vs aegis")

        best = train(plan, folder, args.resume, args.tensorboard, show).best

    print(
        f"Best weights, from step {best['steps']:,}, on validation seeds: return "
        f"{best['return']:.0f} (aegis {best['aegis_return']:.0f}), APR {best['apr']:.3f} "
        f"(aegis {best['aegis_apr']:.3f}).\nThe agent, log.csv and curve.png are in {folder}."
    )
    options: list[object] = ["--agents", folder]
    for flag, values in (("--users", args.users), ("--resources", args.resources)):
        options += [flag, *values] * bool(values)
    options += ["--scenario", args.scenario] * bool(args.scenario)
    print(f"Compare it with AEGIS:\n  {command_line('evaluate', *options)}")


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    args = tyro.cli(Arguments, args=argv, config=(tyro.conf.FlagCreatePairsOff,))
    with plain_messages("Run the same command with --resume to go on from the last checkpoint."):
        _run(args, argv)
