"""Every table and picture that is made from folders, by its name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from tools.results import built_ins, own_data, reproduction, testbed, trained
from tools.results.cells import Row
from tools.results.folders import Folders

Tables = dict[str, Callable[[Folders], list[Row]]]

README_TABLES: Tables = {
    "readme-paper": partial(built_ins.headline, preset="paper"),
    "readme-offload": partial(built_ins.headline, preset="offload"),
}
RESULTS_TABLES: Tables = {
    "paper": partial(built_ins.all_policies, preset="paper"),
    "ten-settings": built_ins.ten_settings,
    "suite": partial(built_ins.suite, preset="paper"),
    "estimators": built_ins.estimators,
    "offload": partial(built_ins.all_policies, preset="offload"),
    "backlog": built_ins.backlog,
    "suite-offload": partial(built_ins.suite, preset="offload"),
    "varied": built_ins.varied,
    "trained-paper": partial(trained.in_preset, preset="paper"),
    "trained-offload": partial(trained.in_preset, preset="offload"),
    "alone": built_ins.alone,
    "recipes": trained.recipes,
    "rewards": trained.rewards,
    "yolo": own_data.yolo,
    "trained-yolo": trained.on_yolo,
    "models": own_data.models,
    "testbed-errors": testbed.errors,
    "testbed-returns": testbed.returns,
    "testbed-assumptions": testbed.assumptions,
    "traces": own_data.traces,
    "places": own_data.places,
    "table-one": reproduction.table_one,
    "budgets": reproduction.budgets,
    "margins": reproduction.margins,
}
PICTURES: dict[str, Callable[[Folders, Path], None]] = {
    "learning.png": trained.draw_learning_curves,
    "testbed.png": testbed.copy_figure,
}
NAMES = (*README_TABLES, *RESULTS_TABLES, *PICTURES)
