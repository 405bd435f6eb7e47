"""Tables of models, as people save them."""

import re

import pandas as pd
import pytest
from model_helpers import MODELS, with_models

HEADER = "name,accuracy,input_bytes,server_ms,device_ms"
TWO = [("yolo m", 0.502, 25_000, 6.5, 30.4), ("101", 0.449, 12_000, 3.2, None)]


def read(path):
    models = with_models(models_file=path).models
    return [(m.name, m.accuracy, m.input_bytes, m.server_ms, m.device_ms) for m in models]


@pytest.mark.filterwarnings("ignore:.*a.csv")
@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, "yolo m,0.502,25000,6.5,30.4", "101,0.449,12000,3.2,"],
        [HEADER.replace(",", ";"), "yolo m;0,502;25.000;6,5;30,4", "101;0,449;12.000;3,2;n/a"],
        ["Our profile", "", HEADER, 'yolo m,0.502,"25,000",6.5 ms,30.4', "101,0.449,1.2e4,3.2"],
        [
            "Server MS\tName\tDevice_ms\tAccuracy\tInput bytes",
            "6.5\tyolo m\t30.4\t.502\t25 000",
            "3.2\t101\t-\t.449\t12 000",
        ],
    ],
)
def test_the_usual_spellings_give_the_same_models(lines, file):
    assert read(file(lines[0], lines[1:])) == TWO


def test_a_workbook_and_a_data_frame(tmp_path):
    models = [model | {"input_bytes": 1234} for model in MODELS]
    table = pd.DataFrame(models)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["measured in May"]}).to_excel(book, sheet_name="about")
        table.to_excel(book, sheet_name="models", index=False)
    assert with_models(models_file=tmp_path / "a.xlsx") == with_models(models)
    assert with_models(table.to_dict("records")) == with_models(models)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["name,accuracy,server_ms", "a,0.5,3"], "has no column 'input_bytes'"),
        ([HEADER + "ec", "a,0.5,100,3,4"], "'device_msec', which we do not read; did you mean"),
        ([HEADER], "has no rows"),
        ([HEADER, "a,0.5,100,3,4", "b,0.5,100,,4"], "models.1 ('b'): server_ms is missing"),
        ([HEADER, "a,0.5,100,3,4", "b,0.5,100,3 s,4"], "models.1 ('b'): server_ms = '3 s'"),
        ([HEADER, "a,0.5,25 kB,3,4"], "models.0 ('a'): input_bytes = '25 kB'"),
        ([HEADER, "a,0.5,100,3,#DIV/0!"], "models.0 ('a'): device_ms = '#DIV/0!'"),
        ([HEADER, "a,50%,100,3,4"], "per cent"),
        ([HEADER, 'a,0.5,100,"3,2",4'], "two decimal marks"),
        ([HEADER, "a,1,25.000,3,4"], "line 2: '25.000' may have a decimal mark"),
    ],
)
def test_a_doubtful_table_is_refused(lines, words, file):
    with pytest.raises(ValueError, match=re.escape(words)):
        read(file(lines[0], lines[1:]))


def test_what_is_not_read_is_named(file):
    path = file(f"{HEADER},params", ["a,0.5,100,3,4,25M", "b,0.7,100,5,6,9M", "Mean,0.6,100,4,5,"])
    with pytest.warns(UserWarning, match="a.csv") as caught:
        assert [row[0] for row in read(path)] == ["a", "b"]
    said = " ".join(str(warning.message) for warning in caught)
    assert "params are not read" in said
    assert "Mean" in said
