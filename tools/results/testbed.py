"""The tables of one run of the testbed. They are the report's own, with fewer columns."""

import shutil
from pathlib import Path

import pandas as pd

from aegis_agents.report.statistics import sample_of
from aegis_agents.report.tables import measured
from aegis_agents.report.wording.formats import Table
from tools.results.cells import Row, code
from tools.results.folders import Folders


def _rows_of(table: Table | None, columns: list[str]) -> list[Row]:
    if table is None:
        raise ValueError("no task was admitted on the testbed")
    return table.shown[columns].rename(columns=str.lower).to_dict("records")


def errors(folders: Folders) -> list[Row]:
    results = folders.testbed()
    columns = ["Model", "Place", "Tasks", "Median error", "95th percentile", "Outcomes right"]
    return _rows_of(measured.delay_errors(results, results.main_setting), columns)


def returns(folders: Folders) -> list[Row]:
    results = folders.testbed()
    sample = sample_of(results)
    table = measured.returns(results, sample, results.main_setting)
    rows = []
    for row in _rows_of(table, ["Policy", "Simulated", "Measured", "Difference"]):
        right = sample.mean(row["policy"], results.main_setting, "outcomes_right").mean
        rows.append(row | {"policy": code(row["policy"]), "outcomes right": f"{right:.0%}"})
    return rows


def assumptions(folders: Folders) -> list[Row]:
    folders.testbed()
    return [
        {
            "the model assumes that": cause.assumption,
            "mean term": f"{cause.mean_ms:+.1f} ms",
            "error from it alone": f"{cause.median_error_alone:.1%}",
            "error without it": f"{cause.median_error_without:.1%}",
        }
        for cause in pd.read_csv(folders.of_testbed / "causes.csv").itertuples()
    ]


def copy_figure(folders: Folders, picture: Path) -> None:
    folders.testbed()
    shutil.copyfile(
        folders.of_testbed / "report" / "figures" / "modelled-and-measured.png", picture
    )
