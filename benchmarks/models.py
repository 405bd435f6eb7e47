"""Compare `lookahead` with AEGIS in scenarios that are made from `models`, for docs/own-models.md.

The YOLO times are those of examples/yolo.toml. All other figures are chosen, to cover slow and fast
servers, short and long deadlines, and few and many users.
"""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import stats

from aegis_agents import evaluate
from aegis_gym import load_scenario

_COLUMNS = ("accuracy", "input_bytes", "server_ms", "device_ms", "head_ms")
RIVALS = ("aegis", "aegis-priced")


def _fields(n_users: int, deadline_s: tuple[float, float], rows: list[Any]) -> dict[str, Any]:
    """Each of `rows` has a model's `_COLUMNS`, as far as it needs them."""
    models = [
        {"name": f"model {k}", **dict(zip(_COLUMNS, row, strict=False))}
        for k, row in enumerate(rows)
    ]
    tasks = {"deadline_s": deadline_s}
    return {"preset": "offload", "n_users": n_users, "tasks": tasks, "models": models}


_YOLO = tomllib.loads((Path(__file__).parent.parent / "examples" / "yolo.toml").read_text())
_CUT = {"name": "cut", "accuracy": 0.502, "input_bytes": 12e3, "server_ms": 4.1, "head_ms": 9}
_SLOW = [(0.80, (6e4, 14e4), 90, 700), (0.70, (6e4, 14e4), 34, 260)]
_FAST = [(0.85, (8e3, 2e4), 1.0), (0.80, (5e3, 12e3), 0.6, 40), (0.72, 5e3, 0.3, 15)]
_LARGE_INPUT = [(0.92, (2e5, 4e5), 30, 900), (0.92, 4e4, 18, None, 80)]
_FIVE = [
    (0.90, (4e4, 9e4), 20),
    (0.90, 15e3, 12, None, 35),
    (0.84, (3e4, 6e4), 9, 220),
    (0.84, 6e3, 3, None, 70),
    (0.70, 2e4, 3, 90),
]
FIVE_MODELS = _fields(40, (0.08, 0.2), _FIVE)
SCENARIOS = {
    "yolo": _YOLO,
    "yolo with a split": _YOLO | {"n_users": 30, "models": [*_YOLO["models"], _CUT]},
    "slow servers": _fields(20, (0.25, 0.7), _SLOW),
    "fast servers": _fields(100, (0.01, 0.03), _FAST),
    "large inputs": _fields(24, (0.15, 0.4), _LARGE_INPUT),
    "five models": FIVE_MODELS,
    "one server": _fields(40, (0.08, 0.2), _FIVE[:3]) | {"preset": "paper"},
    "unequal servers": _fields(60, (0.1, 0.3), _FIVE) | {"servers": {"speed": (0.7, 1, 2)}},
}


def gain(returns: pd.DataFrame, rival: str) -> str:
    """With its paired 95% interval."""
    gaps = (returns["lookahead"] - returns[rival]) / returns[rival].mean()
    half_width = stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps)
    return f"{gaps.mean():+.1%} ± {half_width:.1%}"


def row_of(name: str, seeds: int) -> list[str]:
    scenario = load_scenario(SCENARIOS[name])
    episodes = evaluate([*RIVALS, "lookahead"], scenario=scenario, seeds=seeds)
    returns = episodes.pivot(index="seed", columns="policy", values="return")
    models = scenario.models
    low_s, high_s = scenario.tasks.deadline_s
    return [
        name,
        str(scenario.n_users),
        f"{len(models)} ({sum(bool(model.head_ms) for model in models)})",
        f"{models[0].server_ms:g}",
        f"{1000 * low_s:g} to {1000 * high_s:g}",
        *(gain(returns, rival) for rival in RIVALS),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="episodes in each scenario")
    args = parser.parse_args()
    headings = ["scenario", "users", "models (split)", "first `server_ms`", "deadline (ms)"]
    print("|", " | ".join([*headings, *(f"against `{rival}`" for rival in RIVALS)]), "|")
    print("|---|" + "--:|" * 6)
    for name in SCENARIOS:
        print("|", " | ".join(row_of(name, args.seeds)), "|", flush=True)


if __name__ == "__main__":
    main()
