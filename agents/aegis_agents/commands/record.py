"""record.py and aegis-record."""

from collections.abc import Sequence
from dataclasses import dataclass

from aegis_agents.commands.arguments import WholeNumber, parse
from aegis_agents.support.progress import progress
from aegis_gym.forms import forms_of
from aegis_gym.scenario import load_scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.console import plain_messages


@dataclass(frozen=True)
class Arguments:
    """Record a policy as a Minari data set, for offline RL."""

    policy: str = "aegis"
    """A built-in policy, or anything that evaluate.py's --agents takes."""
    episodes: WholeNumber = 100
    """How many, on consecutive seeds."""
    first_seed: WholeNumber = 2 * FIRST_TRAINING_SEED
    """It must be a training seed."""
    scenario: str | None = None
    """A TOML, JSON or YAML file, a preset's name, or file.py:name. If not given, it is the id's
    default."""
    stochastic: bool = False
    """Ask the policy for deterministic=False."""
    dataset: str | None = None
    """The data set's id; aegis/POLICY-v0 if not given. MINARI_DATASETS_PATH says where it goes."""
    env_id: str | None = None
    """The id to record on, such as AegisOffloadTasks-v0. If not given, one step is one slot."""


def main(argv: Sequence[str] | None = None) -> None:
    with plain_messages("No data set was left."):
        args = parse(Arguments, argv)
        from aegis_agents.benchmark.offline import record

        preset = None if args.env_id is None else forms_of(args.env_id)[0].preset
        scenario = load_scenario(args.scenario or preset)
        seeds, deterministic = (args.first_seed, args.episodes), not args.stochastic
        with progress("episodes") as show:
            dataset = record(
                args.policy, scenario, seeds, deterministic, args.dataset, args.env_id, show
            )
        print(f"Recorded {dataset.total_steps:,} steps. Load them with:")
        print(f"  import aegis_gym, minari; dataset = minari.load_dataset({dataset.id!r})")
