"""An error in a user's code, on one line."""

import traceback
from pathlib import Path


def describe(error: BaseException, length: int = 300) -> str:
    """The error and where it arose, on one line."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split()):.{length}}{place}"
