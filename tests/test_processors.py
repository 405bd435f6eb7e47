"""A run that began on one processor goes on on another, and a run that was changed does not.

Processors differ in the last digits of functions such as `exp`. Most tests here imitate that, by
changing those digits themselves, so they mean the same on every machine.
"""

import json
import platform
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from agent_helpers import resume_stored_agent
from helpers import ROOT, SMALL, python

import aegis_agents
from aegis_agents.commands import evaluate as evaluate_command
from aegis_agents.support.tolerance import agree, checksums
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.support.user_code.modules import FILE_MODULE_PREFIX
from aegis_gym.traces import geometry

ROUNDING = 1 + 1e-14
OLDEST_PROCESSOR = {
    "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
    "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA",
    "ATEN_CPU_CAPABILITY": "default",
}
"""With these variables, NumPy, the C library and torch compute as on a processor with no AVX2."""
MINE = """
from pathlib import Path

import numpy as np

import aegis_agents
import aegis_gym

def read(name):
    return float(Path(name + ".txt").read_text())

STEEPNESS = np.tanh(np.linspace(1, 2, 50)) * read("constant")

def gains(rng, scenario):
    shape = scenario.n_slots + 1, scenario.n_users
    return 1e-11 * np.exp(np.sin(rng.normal(size=shape))) * read("process")

def risk(delay_s, deadline_s):
    return np.tanh(STEEPNESS[7] * delay_s / deadline_s)

def scenario():
    budget = {"risk_function": risk, "eta": 0.3 * read("field")}
    small = {"n_users": 4, "n_slots": 12, "stress": {"start_slot": 5, "duration_slots": 4}}
    return aegis_gym.Scenario(**small, channel={"process": gains}, budget=budget)

def agent(env):
    rules = {"allocation": "continuous"}
    act = lambda seen: (0.3 + 0.1 * np.tanh(seen[:8].astype(float))) * read("agent")
    return aegis_agents.Agent(act, rules=rules)

def measure(tasks):
    return np.exp(-tasks["deadline_s"]).sum() * read("measure")
"""
FACTORS = ("constant", "process", "field", "agent", "measure")
STUDY = [
    *("--scenario", "mine.py:scenario", "--policies", "aegis", "--agents", "mine.py:agent"),
    *("--measures", "mine.py:measure", "--seeds", "2", "--jobs", "1"),
]
TRAINING = {"hyperparameters": {"width": 8}, "out": "run"}


def set_factors(**factors):
    """Write the numbers that mine.py reads, and have it imported again."""
    for name in FACTORS:
        Path(f"{name}.txt").write_text(repr(factors.get(name, 1.0)))
    for name in [name for name in sys.modules if name.startswith(FILE_MODULE_PREFIX)]:
        del sys.modules[name]


@pytest.fixture
def mine(workdir):
    (workdir / "mine.py").write_text(MINE)
    set_factors()


def train(scenario, steps, **options):
    aegis_agents.train("tasks-dqn", scenario=scenario, steps=steps, **TRAINING, **options)
    return pd.read_csv("run/log.csv")["steps"].iloc[-1]


def interrupt(folder):
    """Leave only the first episode, as a kill would. The result is that line of the journal."""
    (folder / "episodes.csv").unlink()
    first_line = (folder / "journal.jsonl").read_text().splitlines(keepends=True)[0]
    (folder / "journal.jsonl").write_text(first_line)
    return first_line


def assert_went_on(folder, first_line):
    assert list(folder.parent.iterdir()) == [folder]
    assert (folder / "journal.jsonl").read_text().startswith(first_line)
    assert len(pd.read_csv(folder / "episodes.csv")) == 4


def test_an_evaluation_goes_on_though_the_last_digits_differ(mine, no_report):
    evaluate_command.main(STUDY)
    (folder,) = Path("results").iterdir()
    first_line = interrupt(folder)
    set_factors(**dict.fromkeys(FACTORS, ROUNDING))
    evaluate_command.main(STUDY)
    assert_went_on(folder, first_line)


@pytest.mark.parametrize(
    ("factor", "reason"),
    [
        ("constant", "digests.scenario_data was"),
        ("process", "a function of the scenario gives other values"),
        ("field", "scenario.budget.eta was 0.3, now 0.3000"),
        ("agent", "the policy mine.py:agent gives other values"),
        ("measure", "the measure measure gives other values"),
    ],
)
def test_an_evaluation_notices_a_change_in_the_fifth_digit(mine, no_report, capsys, factor, reason):
    evaluate_command.main(STUDY)
    (folder,) = Path("results").iterdir()
    set_factors(**{factor: 1.0001})
    with pytest.raises(SystemExit):
        evaluate_command.main([*STUDY, "--out", str(folder)])
    assert reason in " ".join(capsys.readouterr().err.split())
    for _again in range(2):
        evaluate_command.main(STUDY)
        assert len(list(Path("results").iterdir())) == 2


def test_episodes_that_are_run_again_may_differ_in_their_last_digits(workdir, no_report):
    def doubtful(tasks):  # The trial episode has no such deadline, so it shows no change.
        factor = eval(Path("factor.txt").read_text())
        return factor if tasks["deadline_s"].iloc[0] == first_deadline_s else 0

    def run(factor):
        Path("factor.txt").write_text(repr(factor))
        aegis_agents.evaluate(["aegis"], **options, measures={"m": doubtful}, out="out")

    options = {"scenario": SMALL, "seeds": 1}
    first = {"first": lambda tasks: tasks["deadline_s"].iloc[0]}
    first_deadline_s = aegis_agents.evaluate(["aegis"], **options, measures=first)["first"].item()
    run(1.0)
    with pytest.warns(UserWarning, match="are run again"):
        run(ROUNDING)
        with pytest.raises(ValueError, match="aegis now has another result on seed 0"):
            run(1.0001)


@pytest.mark.filterwarnings("error:.*(earlier release|was trained with)")
def test_training_resumes_though_the_last_digits_differ(mine):
    train("mine.py:scenario", 16)
    set_factors(**dict.fromkeys(FACTORS, ROUNDING))
    assert len(aegis_agents.evaluate(["run"], scenario="mine.py:scenario", seeds=1)) == 1
    assert train("mine.py:scenario", 32, resume=True) == 32
    for factor, reason in (
        ("constant", "functions.budget.risk_function was"),
        ("process", "your functions give other values"),
        ("field", "scenario.budget.eta was"),
    ):
        set_factors(**{factor: 1.0001})
        with pytest.raises(ValueError, match=reason):
            train("mine.py:scenario", 48, resume=True)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the variables are those of x86")
def test_runs_from_a_process_with_other_arithmetic_go_on(mine, no_report):
    begin = f"""
import aegis_agents
from aegis_agents.commands.evaluate import main
aegis_agents.train("tasks-dqn", scenario="mine.py:scenario", steps=16, **{TRAINING})
main({STUDY})
"""
    python("-c", begin, cwd=Path.cwd(), **OLDEST_PROCESSOR)
    assert train("mine.py:scenario", 32, resume=True) == 32
    (folder,) = Path("results").iterdir()
    first_line = interrupt(folder)
    evaluate_command.main(STUDY)
    assert_went_on(folder, first_line)


def shift_last_digits_of_places(monkeypatch):
    metres_from = geometry.metres_from
    monkeypatch.setattr(geometry, "metres_from", lambda *given: ROUNDING * metres_from(*given))


def test_a_version_4_run_resumes_elsewhere_with_one_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/stored/v4", tmp_path / "laptop"))
    with monkeypatch.context() as patch, pytest.warns(UserWarning) as notes:
        shift_last_digits_of_places(patch)
        resume_stored_agent(1500)
    assert sum("earlier release" in str(note.message) for note in notes) == 1

    monkeypatch.chdir(shutil.copytree(tmp_path / "laptop", tmp_path / "cluster"))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*earlier release")
        resume_stored_agent(2500)
    Path("sites.csv").write_text(Path("sites.csv").read_text().replace("48.2", "48.20", 1))
    with pytest.raises(ValueError, match="scenario_data was"):
        resume_stored_agent(3500)


def test_an_evaluation_with_traces_goes_on_in_another_folder(tmp_path, monkeypatch, no_report):
    study = ["--scenario", "scenario.toml", "--policies", "aegis", "random", "--seeds", "2"]
    without_results = shutil.ignore_patterns("results")
    laptop = shutil.copytree(ROOT / "tests/stored/v4", tmp_path / "laptop", ignore=without_results)
    monkeypatch.chdir(laptop)
    evaluate_command.main(study)
    (folder,) = Path("results").iterdir()
    first_line = interrupt(folder)
    monkeypatch.chdir(laptop.rename(tmp_path / "cluster"))
    shift_last_digits_of_places(monkeypatch)
    evaluate_command.main(study)
    assert_went_on(folder, first_line)


def test_checksums_ignore_rounding_but_not_a_value_its_sign_or_its_position():
    rng = np.random.default_rng(0)
    values = rng.normal(size=1000)
    rounded = values.astype(np.float32)
    assert agree(checksums([values]), json.loads(json.dumps(checksums([rounded]))))
    changes = [values[::-1], -values]
    for other in (0, -values[7], 1.1 * values[7], np.nan, np.inf, -np.inf):
        changes.append(np.where(np.arange(values.size) == 7, other, values))
    found = [checksums([array]) for array in (values, *changes)]
    assert [sum(agree(sums, other) for other in found) for sums in found] == [1] * len(found)


@pytest.mark.parametrize(
    "kind", [float, np.float64, complex, np.array, lambda x: np.array([1j * x])]
)
def test_a_fingerprint_has_about_eight_digits_of_each_number(kind):
    digests = [fingerprint(kind(np.pi * factor)).digest for factor in (1, ROUNDING, 1 + 1e-7)]
    assert digests[0] == digests[1] != digests[2]
