"""The files that a trace's names, folders and patterns stand for."""

import glob
import io
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO

from aegis_gym.traces.files.unread import advice_on

_PAPERS = re.compile(
    r"\.|~\$|__MACOSX|(licen[cs]e|copying|readme|notice|citation)\b", re.IGNORECASE
)
_OTHER_KINDS = re.compile(
    r"\.(pyc?|ipynb|r|m|jl|sh|bat|ps1|c|cc|cpp|h|java|js|gp|md|rst|tex|bib|html?|pdf|docx?|pptx?"
    r"|png|jpe?g|gif|svg|eps|mp4|kml|kmz|toml|ya?ml|ini|cfg|db|pcap|pcapng|pkl"
    r"|dbf|shx|prj|cpg|params|ns_params)$|^makefile$",
    re.IGNORECASE,
)
_HEAD_BYTES = 200


def is_paper(name: str) -> bool:
    """Hidden files, licences and READMEs, which are passed over without a word."""
    return bool(_PAPERS.match(name))


def is_geolife(text: str) -> bool:
    return text[:_HEAD_BYTES].lstrip('" ').lower().startswith("geolife trajectory")


def is_other_kind(name: str, open_file: Callable[[], IO[bytes]]) -> bool:
    """Whether a file that was not named by the user is no data, as a script or a picture is."""

    def head() -> str:
        with open_file() as file:
            return file.read(_HEAD_BYTES).decode("ascii", "ignore").replace("\0", "")

    if name.lower().endswith(".plt"):  # GeoLife's tracks share this ending with gnuplot's scripts.
        return not is_geolife(head())
    if name == "labels.txt":  # GeoLife keeps the means of transport beside its folder of tracks.
        return "Transportation Mode" in head()
    return bool(_OTHER_KINDS.search(name))


def _among(found: Sequence[Path], left_out: list[Path], depth: int = 0) -> list[Path]:
    """The data files. Folders are entered only where there are none, since beside data they often
    hold older or derived copies."""
    found = [path for path in found if not is_paper(path.name)]
    files: list[Path] = []
    for path in filter(Path.is_file, found):
        is_data = not is_other_kind(path.name, partial(io.FileIO, path))
        (files if is_data else left_out).append(path)
    folders = [path for path in found if path.is_dir() and depth < 20]
    if not files:
        return [one for path in folders for one in _among([*path.iterdir()], left_out, depth + 1)]
    entered = {parent for path in files for parent in path.parents}
    left_out += [path for path in folders if path not in entered and any(path.iterdir())]
    return files


def find_files(patterns: Sequence[str]) -> tuple[list[Path], list[str]]:
    """The files in a fixed order, and notes on what was left out."""
    files: list[Path] = []
    left_out: list[Path] = []
    for pattern in patterns:
        literal = Path(pattern).expanduser()
        matches = glob.glob(str(literal), recursive=True)  # noqa: PTH207 (it may be absolute)
        found = [literal] if literal.exists() else list(map(Path, matches))
        if len(found) == 1:
            found = found if found[0].is_file() else _among([*found[0].iterdir()], left_out)
        else:
            found = _among(found, left_out)
        if not found:
            advice = advice_on(sorted(path.name for path in left_out))
            raise ValueError(f"no trace file matches {pattern}" + (advice and f"; {advice}"))
        files += sorted(found, key=Path.as_posix)
    read = {*files, *(parent for path in files for parent in path.parents)}
    left_out = sorted(set(left_out) - read)
    notes = []
    if others := [path.name for path in left_out if path.is_file()]:
        notes.append(f"left out {len(others)} file(s) that are no data: {', '.join(others):.200}")
        notes += filter(None, [advice_on(others)])
    if folders := [f"{path.name}/" for path in left_out if path.is_dir()]:
        notes.append(
            f"left out the sub-folder(s) {', '.join(folders):.200}; "
            "end a pattern with /** to read them"
        )
    return list(dict.fromkeys(files)), notes
