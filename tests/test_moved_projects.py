"""A project goes on in another folder and in another version of Python."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT

import aegis_agents
from aegis_agents.commands import evaluate as evaluate_command
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.support.user_code import modules
from aegis_gym.support.user_code.modules import import_reference

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:aegis_agents", "ignore::aegis_gym.model.parts.SlowPartWarning"
)
STORED = ROOT / "tests/stored"
MINE = """
import logging
from pathlib import Path

import aegis_agents
import aegis_gym

ROOT = Path(__file__).resolve().parent.parent
PRIZE = str(ROOT / "prize.txt")
LOG = logging.getLogger(__name__)

def gains(rng, scenario):
    LOG.debug("drawing")
    level = float((ROOT / "prize.txt").read_text())
    return level * 1e-11 * rng.lognormal(size=(scenario.n_slots + 1, scenario.n_users))

def measure(tasks):
    return len(tasks) * float(open(PRIZE).read()) * len(Path(__file__).name)

def agent(env):
    return aegis_agents.make_policy("aegis", env)

scenario = aegis_gym.load_scenario(ROOT / "scenario.toml")
with_gains = {"n_users": 4, "n_slots": 12, "stress": None, "channel": {"process": gains}}
"""


@pytest.fixture
def laptop(tmp_path, monkeypatch):
    unused = shutil.ignore_patterns("results", "agent")
    folder = shutil.copytree(STORED / "v5", tmp_path / "my [laptop]", ignore=unused)
    (folder / "src").mkdir()
    (folder / "src/mine.py").write_text(MINE)
    (folder / "prize.txt").write_text("2")
    monkeypatch.chdir(folder)
    return folder


def move(folder, monkeypatch):
    for path in folder.rglob("*.json"):
        assert str(folder.parent) not in path.read_text()
    monkeypatch.chdir(folder.rename(folder.with_name("cluster")))


@pytest.mark.parametrize("name", ["scenario", "with_gains"])
def test_an_evaluation_goes_on_in_a_copy_of_the_project(laptop, monkeypatch, no_report, name):
    study = ["--scenario", f"src/mine.py:{name}", "--agents", "src/mine.py:agent", "--seeds", "2"]
    study += ["--policies", "aegis", "--measures", "src/mine.py:measure", "--jobs", "1"]
    evaluate_command.main(study)
    (folder,) = Path("results").iterdir()
    expected = pd.read_csv(folder / "episodes.csv")
    (folder / "episodes.csv").unlink()
    first_line = (folder / "journal.jsonl").read_text().splitlines(keepends=True)[0]
    (folder / "journal.jsonl").write_text(first_line)
    move(laptop, monkeypatch)
    Path("src/mine.py").write_text(MINE, newline="\r\n")
    evaluate_command.main(study)
    assert (folder / "journal.jsonl").read_text().startswith(first_line)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "episodes.csv"), expected)
    Path("prize.txt").write_text("3")
    with pytest.raises(SystemExit):
        evaluate_command.main([*study, "--out", str(folder)])


@pytest.mark.parametrize("name", ["scenario", "with_gains"])
def test_a_training_goes_on_in_a_copy_of_the_project(laptop, monkeypatch, name):
    options = {"scenario": f"src/mine.py:{name}", "hyperparameters": {"width": 8, "num_envs": 2}}
    folder = aegis_agents.train("users-ppo", steps=1, **options)
    taken = pd.read_csv(folder / "log.csv")["steps"].iloc[-1]
    move(laptop, monkeypatch)
    assert len(aegis_agents.evaluate([folder], scenario=options["scenario"], seeds=1)) == 1
    aegis_agents.train("users-ppo", steps=taken + 1, resume=True, **options)
    assert pd.read_csv(folder / "log.csv")["steps"].iloc[-1] > taken


def test_a_version_5_run_whose_digests_do_not_match_resumes_with_a_warning(tmp_path, monkeypatch):
    """Its digests are of bytecode. Here they differ as they would in another version of Python."""
    monkeypatch.chdir(shutil.copytree(STORED / "v5-functions", tmp_path / "stored"))
    options = {"scenario": "mine.py:SCENARIO", "out": "agent", "resume": True}
    options["hyperparameters"] = {"width": 8, "buffer_size": 100}
    text = Path("mine.py").read_text()
    Path("mine.py").write_text(text.replace("0.5 * task.risk", "0.6 * task.risk"))
    with pytest.raises(ValueError, match="give other values in a trial"):
        aegis_agents.train("tasks-dqn", steps=32, **options)
    Path("mine.py").write_text(text.replace("0.5 * task.risk", "task.risk * 0.5"))
    with pytest.warns(UserWarning, match="earlier release.*version of Python"):
        aegis_agents.train("tasks-dqn", steps=32, **options)
    assert json.loads(Path("agent/training.json").read_text())["format_version"] == 8


def test_a_version_5_run_with_other_traces_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "v5", tmp_path / "stored"))
    Path("sites.csv").write_text(Path("sites.csv").read_text().replace("48.2", "48.20", 1))
    options = {"scenario": "scenario.toml", "hyperparameters": {"width": 8, "num_envs": 2}}
    with pytest.raises(ValueError, match="scenario_data was"):
        aegis_agents.train("users-ppo", steps=1500, out="agent", resume=True, **options)


SAMPLE = '''
import collections, dataclasses, enum, functools, math, pathlib, threading, typing

class Level(enum.Enum):
    LOW = 1001
    HIGH = 2

class Pair(typing.NamedTuple):
    first: float
    second: float = 1002

@dataclasses.dataclass(frozen=True)
class Rule:
    slack: float
    history: list = dataclasses.field(default_factory=lambda: [1003])

    def __call__(self, value):
        """A docstring."""
        return [self.slack * part + 1004 for part in value if part is not None]

@functools.cache
def helper(factor=1005):
    return f"{factor:>{3}} of {factor!r}"

HELD = Rule(1006, []), Pair(1007), Level.HIGH, collections.deque([1008]), threading.Lock()
FIRST, SECOND = (lambda env: lambda seen: seen + 1009), (lambda env: lambda seen: seen - 1010)
INNER = SECOND(None)
WHERE = pathlib.Path(__file__).parent / "1011.csv"

def function(task: "Task", *, scale=1012) -> float:
    while scale > 1013 and math.isfinite(task):
        scale -= {name: 1 for name in helper()}.get("x", 1014)
    return HELD, FIRST, INNER, WHERE, scale
'''


def digest_of(text, file):
    file.parent.mkdir(exist_ok=True)
    file.write_text(text)
    digest, doubts = fingerprint(import_reference(str(file), "function")[0])
    assert not doubts
    return digest


def test_a_digest_is_the_same_in_every_python_and_every_folder(tmp_path):
    """Python 3.11 to 3.14 all give this value. Stored folders depend on it."""
    assert digest_of(SAMPLE, tmp_path / "one/sample.py") == "cdeb5159274dad1c"
    reworded = "# A comment.\n\n" + SAMPLE.replace("A docstring", "Other words")
    assert digest_of(reworded, tmp_path / "other/sample.py") == "cdeb5159274dad1c"


def test_a_digest_changes_with_each_number_that_the_function_reaches(tmp_path):
    texts = [SAMPLE.replace(str(number), "7") for number in range(1000, 1015)]
    assert len({digest_of(text, tmp_path / "sample.py") for text in texts}) == len(texts)


def test_a_file_that_was_edited_after_its_import_does_not_stand_for_the_old_code(tmp_path):
    file = tmp_path / "sample.py"
    before = digest_of(SAMPLE, file)
    old, _ = import_reference(str(file), "function")
    assert digest_of("\n" + SAMPLE, file) == fingerprint(old).digest == before
    assert digest_of(SAMPLE.replace("1013", "7"), file) != fingerprint(old).digest


@pytest.fixture
def as_on_windows(tmp_path, monkeypatch):
    """There, `site` lists the environment's root beside its site-packages."""
    root = tmp_path / "env"
    monkeypatch.setattr("site.PREFIXES", [str(root), sys.prefix])
    monkeypatch.setattr(
        "site.getsitepackages", lambda: [str(root), str(root / "Lib/site-packages")]
    )
    modules._installed.cache_clear()
    yield root
    modules._installed.cache_clear()


def test_a_module_is_a_librarys_only_inside_a_folder_of_libraries(as_on_windows):
    root = as_on_windows
    own = [root.with_name("env_agent.py"), root / "agent.py", root / "Lib/site-packages-2/agent.py"]
    assert all(modules.is_users_file(path.stem, str(path)) for path in own)
    assert not modules.is_users_file("agent", str(root / "Lib/site-packages/agent.py"))
