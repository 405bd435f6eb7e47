"""The tables of agents that are trained for the manual, by train.py or by a recipe."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import effective_n_jobs
from matplotlib.figure import Figure

from aegis_agents.catalogue import REFERENCE
from aegis_agents.learned.storage.curve import LOG_NAME, draw_runs, read_log
from tools.results.built_ins import PROBLEMS
from tools.results.cells import Cells, Row, code, each_run
from tools.results.folders import Folders
from tools.results.own_data import YOLO

_RUNS = (0, 1, 2)
_KINDS = {
    "paper": ("tasks-ppo", "tasks-ppo-stock", "tasks-dqn", "tasks-sac", "users-ppo"),
    "offload": ("tasks-ppo", "tasks-ppo-stock", "users-ppo"),
}
_ON_YOLO: dict[str, dict[str, Any]] = {
    "lookahead": {},
    "offload-ppo": {"steps": 100_000, "hyperparameters": {"expert_steps": 300_000}},
    "tasks-ppo": {},
    "users-ppo": {},
}
_RECIPES = {
    "independent DQN": ("users_idqn.py", "difference"),
    "MaskablePPO": ("users_maskable_ppo.py", "difference"),
    "MAPPO": ("users_mappo.py", "difference"),
    "RecurrentPPO": ("users_recurrent_ppo.py", "difference"),
    "VDN": ("users_vdn.py", "team"),
    "MADDPG": ("users_maddpg.py", "difference"),
}


def _runs_in_preset(folders: Folders, preset: str) -> dict[str, list[Path]]:
    return {
        kind: folders.training(f"{kind}-{preset}", kind, _RUNS, scenario=preset)
        for kind in _KINDS[preset]
    }


def _rows_of_runs(
    folders: Folders, name: str, runs_by_kind: Mapping[str, Sequence[Path]], scenario: str | Path
) -> list[Row]:
    agents = {f"trained {kind}": runs for kind, runs in runs_by_kind.items()}
    results = folders.evaluation(name, {REFERENCE: REFERENCE} | agents, scenario=scenario)
    cells = Cells(results)
    rows = []
    for kind, (agent, runs) in zip(runs_by_kind, agents.items(), strict=True):
        ends = pd.DataFrame([pd.read_csv(run / LOG_NAME).iloc[-1] for run in runs])
        _seeds, (own, aegis) = cells.sample.matched(
            [agent, REFERENCE], results.main_setting, "return"
        )
        row = {
            "`--agent`": code(kind),
            "steps": f"{ends['steps'].max():,.0f}",
            "minutes": f"{ends['seconds'].max() / 60:.0f}",
            "gain": cells.gain_and_interval(agent),
        }
        if len(runs) > 1:
            row["gain of each run"] = each_run(own.mean(axis=1) / aegis.mean() - 1)
        rows.append(row | {"APR": cells.mean(agent, "apr", ".3f")})
    return rows


def in_preset(folders: Folders, preset: str) -> list[Row]:
    return _rows_of_runs(folders, f"trained-{preset}", _runs_in_preset(folders, preset), preset)


def on_yolo(folders: Folders) -> list[Row]:
    runs_by_kind = {
        kind: folders.training(f"{kind}-yolo", kind, _RUNS[:1], scenario=YOLO, **options)
        for kind, options in _ON_YOLO.items()
    }
    return _rows_of_runs(folders, "trained-yolo", runs_by_kind, YOLO)


def draw_learning_curves(folders: Folders, picture: Path) -> None:
    runs_by_kind = _runs_in_preset(folders, "paper")
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    for panel, (kind, runs) in enumerate(runs_by_kind.items(), 1):
        axes = figure.add_subplot(2, 3, panel)
        logs = [read_log(run) for run in runs]
        if not all(logs):
            raise ValueError(f"a run in {runs[0].parent} has no {LOG_NAME}")
        draw_runs(axes, logs, color="#0072B2")
        axes.axhline(logs[0][0]["aegis_return"], color="black", linestyle="--", linewidth=0.8)
        axes.set(title=kind, ylabel="Validation return")
        axes.ticklabel_format(axis="x", scilimits=(0, 4))
    figure.savefig(picture, dpi=90)


def _gains_of_recipe(folders: Folders, file: str, reward: str) -> Row:
    """A cell for each problem."""

    def gain(preset: str, seed: int) -> float:
        means = folders.recipe(file, reward, preset, seed).groupby("policy")["return"].mean()
        return means["mine"] / means[REFERENCE] - 1

    with ThreadPoolExecutor(effective_n_jobs(folders.jobs)) as pool:
        runs = {
            heading: [pool.submit(gain, preset, seed) for seed in _RUNS]
            for preset, heading in PROBLEMS.items()
        }
    return {heading: each_run([run.result() for run in some]) for heading, some in runs.items()}


def recipes(folders: Folders) -> list[Row]:
    return [
        {"method": method, "reward": reward} | _gains_of_recipe(folders, file, reward)
        for method, (file, reward) in _RECIPES.items()
    ]


def rewards(folders: Folders) -> list[Row]:
    return [
        {"`reward`": code(f'"{reward}"')}
        | _gains_of_recipe(folders, "users_maskable_ppo.py", reward)
        for reward in ("own", "team", "difference")
    ]
