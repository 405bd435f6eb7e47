"""Check a scenario and print all its settings, commented. Standard error says what was read from
each trace."""

import argparse
import io
import sys
from pathlib import Path

from aegis_gym.episodes.suitability import doubts_on, warn_once
from aegis_gym.scenario import load_scenario
from aegis_gym.scenario.presets import PRESETS
from aegis_gym.scenario.template import commented_toml
from aegis_gym.support.console import plain_messages
from aegis_gym.traces.summary import summaries_of


def main() -> None:
    parser = argparse.ArgumentParser("python -m aegis_gym", description=__doc__)
    parser.add_argument("scenario", nargs="?", help=f"a file, or one of {', '.join(PRESETS)}")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the map, and a window of each trace"
    )
    arguments = parser.parse_args()
    with plain_messages():
        scenario = load_scenario(arguments.scenario)
        for name, lines in summaries_of(scenario).items():
            print(name, *lines, sep="\n  ", file=sys.stderr)
        warn_once(doubts_on(scenario, may_call_functions=True))
        if arguments.plot:
            from aegis_gym.rendering.trace_plot import plot_traces  # Imports matplotlib.

            plot_traces(scenario, arguments.plot)
        if isinstance(sys.stdout, io.TextIOWrapper):  # In a notebook, it is not.
            sys.stdout.reconfigure(encoding="utf-8", newline="\n")  # TOML is always UTF-8.
        sys.stdout.write(commented_toml(scenario))


if __name__ == "__main__":
    main()
