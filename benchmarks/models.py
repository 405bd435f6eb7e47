"""Compare `lookahead` with AEGIS in scenarios that are made from `models`.

The YOLO times are those of examples/yolo.toml. All other figures are chosen, to cover slow and fast
servers, short and long deadlines, and few and many users.
"""

from pathlib import Path
from typing import Any

from aegis_gym import Scenario, load_scenario

YOLO = Path(__file__).parent.parent / "examples" / "yolo.toml"
_COLUMNS = ("accuracy", "input_bytes", "server_ms", "device_ms", "head_ms")


def _scenario(
    n_users: int, deadline_ms: tuple[float, float], rows: list[Any], **more: Any
) -> Scenario:
    """Each of `rows` has a model's `_COLUMNS`, as far as it needs them."""
    models = [
        {"name": f"model {k}", **dict(zip(_COLUMNS, row, strict=False))}
        for k, row in enumerate(rows)
    ]
    tasks = {"deadline_s": [end / 1000 for end in deadline_ms]}
    return Scenario(**{"preset": "offload", **more}, n_users=n_users, tasks=tasks, models=models)


def scenarios() -> dict[str, Scenario]:
    yolo = load_scenario(YOLO)
    split = {"name": "cut", "accuracy": 0.502, "input_bytes": 12e3, "server_ms": 4.1, "head_ms": 9}
    cpu = [(0.80, (6e4, 14e4), 90, 700), (0.70, (6e4, 14e4), 34, 260)]
    gpu = [(0.85, (8e3, 2e4), 1.0), (0.80, (5e3, 12e3), 0.6, 40), (0.72, 5e3, 0.3, 15)]
    five = [
        (0.90, (4e4, 9e4), 20),
        (0.90, 15e3, 12, None, 35),
        (0.84, (3e4, 6e4), 9, 220),
        (0.84, 6e3, 3, None, 70),
        (0.70, 2e4, 3, 90),
    ]
    large_input = [(0.92, (2e5, 4e5), 30, 900), (0.92, 4e4, 18, None, 80)]
    return {
        "yolo": yolo,
        "yolo with a split, 30 users": yolo.replace(n_users=30, models=[*yolo.models, split]),
        "slow servers": _scenario(20, (250, 700), cpu),
        "fast servers": _scenario(100, (10, 30), gpu),
        "five models": _scenario(40, (80, 200), five),
        "a split saves the upload": _scenario(24, (150, 400), large_input),
        "one server": _scenario(40, (80, 200), five[:3], preset="paper"),
        "unequal servers": _scenario(60, (100, 300), five, servers={"speed": (0.7, 1, 2)}),
    }
