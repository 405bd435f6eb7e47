"""Profile the models, write a scenario, run policies on the testbed, and write the report."""

import math
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import tyro
from causes import error_by_assumption, tasks_at_server
from client import Client
from images import load_images
from profiling import profiled_scenario
from resnets import DEFAULT_MODELS, load_models
from system import DEVICE_SLOWDOWN, Testbed

from aegis_agents import evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.report.terminal import print_results
from aegis_gym.support.console import plain_messages
from aegis_gym.support.text import decoded

PUBLISHED = {
    "microsoft/resnet-50": (0.8038, "timm's resnet50.a1_in1k, by Wightman, Touvron and Jegou"),
    "microsoft/resnet-18": (0.6976, "torchvision's ResNet18_Weights.IMAGENET1K_V1"),
}
"""The top-1 accuracy on ImageNet at 224 pixels, and who has published it for the same weights."""


@dataclass(frozen=True)
class Arguments:
    """Run policies with real models and a real server, and see how far the simulator was off."""

    policies: tuple[str, ...] = ("aegis", "aegis-priced", "lookahead", "equal-share")
    """Built-ins, folders from train.py, or file.py:name."""
    seeds: int = 6
    """The number of matched seeds."""
    out: Path = Path("results/testbed")
    """It gets the scenario and the report. If it has a scenario.toml, that one is used."""
    models: tuple[str, ...] = DEFAULT_MODELS
    """ResNets for transformers: names on Hugging Face, or folders."""
    accuracies: tuple[float, ...] = ()
    """One for each model, from 0 to 1. The default models have published ones."""
    server: str | None = None
    """HOST:PORT of a running server.py. If not given, one is started on this machine."""
    images: Path | None = None
    """A folder of JPEG files to upload."""
    slowdown: float = DEVICE_SLOWDOWN
    """How many times slower an emulated device is than one core of this machine."""


def _accuracies(args: Arguments) -> dict[str, tuple[float, str]]:
    """For each model, with its credit."""
    if not args.accuracies and set(args.models) <= PUBLISHED.keys():
        return {source: PUBLISHED[source] for source in args.models}
    if len(args.accuracies) != len(args.models) or not all(0 <= a <= 1 for a in args.accuracies):
        raise ValueError("give --accuracies with a number from 0 to 1 for each of your models")
    stated = zip(args.models, args.accuracies, strict=True)
    return {source: (accuracy, "--accuracies") for source, accuracy in stated}


def _scenario_file(args: Arguments) -> Path:
    """No two profiles are equal. So a stored one is kept, and an interrupted run can go on."""
    path = args.out / "scenario.toml"
    accuracies = _accuracies(args)
    choices = args.models, args.accuracies, args.server, args.images and str(args.images)
    heading = f"# Profiled with the options {(*choices, args.slowdown)!a}.\n"
    if path.exists():
        if heading.strip() not in decoded(path.read_bytes()):
            raise ValueError(
                f"{path} was profiled with other options, or has lost the line that states them; "
                "give another --out"
            )
        print(f"Using {path}. To measure again, give another --out.", file=sys.stderr)
        return path

    print("Loading and profiling the models.", file=sys.stderr)
    images = load_images(args.images)
    models = load_models(args.models)
    figures = {source: accuracy for source, (accuracy, _credit) in accuracies.items()}
    with closing(Client(args.server, args.models, models.digest)) as client:
        text = profiled_scenario(models, figures, client, images, args.slowdown)
    for source, (_accuracy, credit) in accuracies.items():
        heading += f"# The accuracy of {source!a} is from {credit}.\n"
    args.out.mkdir(parents=True, exist_ok=True)
    path.write_text(heading + text, "utf-8")
    return path


def _print_causes(report: Path, timings: Path) -> None:
    tasks = tasks_at_server(report / "tasks.csv.gz", timings)
    if tasks.empty:
        print("\nThe server answered no task, so there is no error to split.")
        return
    table = error_by_assumption(tasks)
    table.to_csv(path := timings.with_name("causes.csv"))
    print(
        f"\nWhat each assumption costs, over the {len(tasks):,} tasks that the server answered:\n"
    )
    formats = ["{:+.1f}".format, "{:.1%}".format, "{:.1%}".format]
    print(table.rename_axis(None).to_string(formatters=formats))
    print(f"\nThis table is {path}.")


def main(argv: Sequence[str] | None = None) -> None:
    with plain_messages("Finished episodes are kept; the same command goes on from them."):
        args = tyro.cli(Arguments, args=argv)
        if not 0 < args.slowdown < math.inf:
            raise ValueError(f"--slowdown must be above 0, got {args.slowdown}")
        scenario = _scenario_file(args)
        report = args.out / "report"
        timings = args.out / "timings.jsonl"
        testbed = partial(
            Testbed,
            models=args.models,
            server=args.server,
            images=args.images,
            slowdown=args.slowdown,
            timings=timings,
            verbose=True,
        )
        evaluate(
            args.policies,
            scenario=scenario,
            seeds=args.seeds,
            system=testbed,
            log_tasks=True,
            out=report,
        )
        print_results(read(report))
        print(f"\nReport: {report / 'report.html'}")
        _print_causes(report, timings)


if __name__ == "__main__":
    main()
