"""`python -m aegis_gym [SCENARIO]` checks a scenario and prints all its settings, commented."""

import argparse
import sys

from aegis_gym.scenario import load_scenario
from aegis_gym.scenario.presets import PRESETS
from aegis_gym.scenario.template import commented_toml
from aegis_gym.support.console import plain_messages
from aegis_gym.traces.cache import read_traces


def main() -> None:
    parser = argparse.ArgumentParser("python -m aegis_gym", description=__doc__)
    parser.add_argument("scenario", nargs="?", help=f"a file, or one of {', '.join(PRESETS)}")
    source = parser.parse_args().scenario
    with plain_messages():
        scenario = load_scenario(source)
        read_traces(scenario)
        sys.stdout.buffer.write(commented_toml(scenario).encode())


if __name__ == "__main__":
    main()
