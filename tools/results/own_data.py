"""The tables of the built-in policies with models in milliseconds, on traces and in real places."""

import tomllib
from collections.abc import Sequence
from typing import Any

from aegis_agents.catalogue import BOUND, REFERENCE
from aegis_gym import load_scenario
from tools.results.built_ins import ALONE
from tools.results.cells import Cells, Row, code, in_groups
from tools.results.folders import EXAMPLES, Folders

YOLO = EXAMPLES / "yolo.toml"
_COLUMNS = ("accuracy", "input_bytes", "server_ms", "device_ms", "head_ms")


def _fields(n_users: int, deadline_s: tuple[float, float], rows: list[Any]) -> dict[str, Any]:
    """Each of `rows` has a model's `_COLUMNS`, as far as it needs them."""
    models = [
        {"name": f"model {k}", **dict(zip(_COLUMNS, row, strict=False))}
        for k, row in enumerate(rows)
    ]
    tasks = {"deadline_s": deadline_s}
    return {"preset": "offload", "n_users": n_users, "tasks": tasks, "models": models}


_YOLO = tomllib.loads(YOLO.read_text(encoding="utf-8"))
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
_WITH_MODELS = {
    "yolo": _YOLO,
    "yolo with a split": _YOLO | {"n_users": 30, "models": [*_YOLO["models"], _CUT]},
    "slow servers": _fields(20, (0.25, 0.7), _SLOW),
    "fast servers": _fields(100, (0.01, 0.03), _FAST),
    "large inputs": _fields(24, (0.15, 0.4), _LARGE_INPUT),
    "five models": _fields(40, (0.08, 0.2), _FIVE),
    "one server": _fields(40, (0.08, 0.2), _FIVE[:3]) | {"preset": "paper"},
    "unequal servers": _fields(60, (0.1, 0.3), _FIVE) | {"servers": {"speed": (0.7, 1, 2)}},
}
"""Apart from YOLO's times, the figures are chosen. They cover slow and fast servers, short and long
deadlines, and few and many users."""
_ON_TRACES = (
    *("aegis", "aegis-exact", "planner", "lookahead", "lookahead-safe"),
    *("ppo", "ppo-general", "ppo-prices"),
    *("channel-first", "slo-edge", "aegis-no-budget", "lyapunov-dpp", BOUND),
)
_IN_PLACES = ("aegis", "aegis-priced", "lookahead", "offload-ppo", *ALONE, BOUND)


def yolo(folders: Folders) -> list[Row]:
    policies = [BOUND, "lookahead", REFERENCE, "offload-ppo"]
    cells = Cells(folders.evaluation("yolo", policies, scenario=YOLO))
    means = {"at servers": ("share_servers", ".0%")}
    for variant, name in enumerate(cells.results.model_names(cells.results.main_setting)):
        means[name] = (f"share_model_{variant}", ".0%")
    return [cells.ranking_row(policy, means) for policy in policies]


def models(folders: Folders) -> list[Row]:
    rivals = (REFERENCE, "aegis-priced")
    scenarios = [load_scenario(fields) for fields in _WITH_MODELS.values()]
    cells = Cells(folders.evaluation("models", [*rivals, "lookahead"], scenario=scenarios))
    rows = []
    for name, scenario, setting in zip(
        _WITH_MODELS, scenarios, cells.results.settings, strict=True
    ):
        n_split = sum(bool(model.head_ms) for model in scenario.models)
        low_s, high_s = scenario.tasks.deadline_s
        row = {
            "scenario": name,
            "users": str(scenario.n_users),
            "models (split)": f"{len(scenario.models)} ({n_split})",
            "first `server_ms`": f"{scenario.models[0].server_ms:g}",
            "deadline (ms)": f"{1000 * low_s:g} to {1000 * high_s:g}",
        }
        for rival in rivals:
            row[f"against {code(rival)}"] = cells.gain_and_interval("lookahead", rival, setting)
        rows.append(row)
    return rows


def _in_examples(folders: Folders, names: Sequence[str], policies: Sequence[str]) -> list[Row]:
    """A column for each example. The rows are in the order of the first one."""
    columns = {
        name: Cells(folders.evaluation(name, policies, scenario=EXAMPLES / f"{name}.toml"))
        for name in names
    }
    rows = {policy: {"policy": code(policy)} for policy in policies}
    for name, cells in columns.items():
        for policy in policies:
            rows[policy][code(name)] = cells.against_aegis(policy)
        rows[REFERENCE][code(name)] = f"return {cells.mean(REFERENCE, 'return', '.0f')}"
    first = columns[names[0]]
    for policy in policies:
        rows[policy][f"APR in {code(names[0])}"] = first.mean(policy, "apr", ".3f")
    return in_groups(first.results, rows)


def traces(folders: Folders) -> list[Row]:
    return _in_examples(folders, ("irish-5g", "irish-5g-stress", "irish-5g-azure"), _ON_TRACES)


def places(folders: Folders) -> list[Row]:
    return _in_examples(folders, ("champ-de-mars", "melbourne", "sumo"), _IN_PLACES)
