"""Write the tables of docs/results.md and of the README from result folders.

A folder that is missing is made first, and one that was interrupted goes on. After a change to the
code, delete the old folders, or give another --folder.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from aegis_gym.support.console import plain_messages
from tools.results.contents import NAMES, PICTURES, README_TABLES, RESULTS_TABLES
from tools.results.folders import ROOT, Folders
from tools.results.pages import put_table


def write(name: str, folders: Folders, project: Path) -> None:
    if name in PICTURES:
        PICTURES[name](folders, project / "docs" / "images" / name)
    elif name in README_TABLES:
        put_table(project / "README.md", name, README_TABLES[name](folders))
    else:
        put_table(project / "docs" / "results.md", name, RESULTS_TABLES[name](folders))


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tools.results", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all, if none is given: {', '.join(NAMES)}")
    parser.add_argument("--redraw", action="store_true", help="only read folders, and run nothing")
    parser.add_argument(
        "--folder", type=Path, default=Path("results", "manual"), help="it holds the folders"
    )
    parser.add_argument("--jobs", type=int, default=-1, help="processes; -1 is one for each core")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in NAMES]:
        parser.error(f"there is no table {unknown[0]!r}; --help lists them")
    return args


def main(argv: Sequence[str] | None = None, project: Path = ROOT) -> None:
    """If one table cannot be made, as without its public data, the others are still written."""
    args = _arguments(argv)
    folders = Folders(args.folder, args.jobs, only_reads=args.redraw)
    left = []
    with plain_messages("Finished work is kept; the same command goes on from it."):
        for name in args.names or NAMES:
            try:
                write(name, folders, project)
            except (ValueError, OSError) as error:
                print(f"{name} was not written: {error}", file=sys.stderr)
                left.append(name)
            else:
                print(f"{name} is written.", flush=True)
    if left:
        sys.exit(f"These were left as they were: {', '.join(left)}")


if __name__ == "__main__":
    main()
