"""What a scenario with `models` needs from the layers above it, which this one must not import.

`aegis_gym/__init__.py` sets both.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

read_models: Callable[[Path], list[dict[str, Any]]]
"""The rows of a table of models."""
derived_threshold: Callable[[Any, Any], float]
"""The gate's threshold for a scenario. It also takes the scenario that this one is a changed copy
of, if that has a derived threshold, or else None."""
