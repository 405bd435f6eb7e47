"""The folders behind the tables. Each is made when a table first asks for it."""

import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from aegis_agents import evaluate, train
from aegis_agents.benchmark.results.folder import EPISODES_NAME, Results, failure_lines, read

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
_PYTHON_OF_RECIPES = ROOT / ".venv-libraries" / "bin" / "python"


@dataclass(frozen=True)
class Folders:
    root: Path
    jobs: int = 1
    only_reads: bool = False
    """If so, nothing is run, and a missing folder is an error."""

    def evaluation(self, name: str, policies: Any = None, **options: Any) -> Results:
        """`evaluate` keeps the finished episodes, and refuses a folder that other code wrote."""
        folder = self.root / name
        if not self.only_reads:
            evaluate(policies, out=folder, jobs=self.jobs, **options)
        return _whole(folder)

    def training(self, name: str, kind: str, seeds: Sequence[int], **options: Any) -> list[Path]:
        """The folder of each run."""
        folder = self.root / "runs" / name
        if not self.only_reads:
            train(kind, seeds=seeds, out=folder, jobs=self.jobs, resume=True, **options)
        return [folder / f"seed{seed}" for seed in seeds]

    def recipe(self, file: str, reward: str, scenario: str, seed: int) -> pd.DataFrame:
        """The episodes of AEGIS, and of the agent "mine" that one run of a recipe trains."""
        episodes = self.root / "recipes" / f"{Path(file).stem}-{reward}-{scenario}-{seed}.csv"
        if not (self.only_reads or episodes.exists()):
            if not _PYTHON_OF_RECIPES.exists():
                raise ValueError("the recipes' libraries are missing; run make test-libraries")
            episodes.parent.mkdir(parents=True, exist_ok=True)
            options = ["--scenario", scenario, "--reward", reward, "--seed", seed]
            options += ["--seeds", 30, "--csv", episodes]
            _run(_PYTHON_OF_RECIPES, EXAMPLES / "libraries" / file, *options)
        return pd.read_csv(episodes)

    @property
    def of_testbed(self) -> Path:
        return self.root / "testbed"

    def testbed(self) -> Results:
        if not self.only_reads:
            _run(sys.executable, EXAMPLES / "testbed" / "run.py", "--out", self.of_testbed)
        return _whole(self.of_testbed / "report")


def _whole(folder: Path) -> Results:
    """A mean over the episodes that happened to finish would be a wrong number."""
    results = read(folder)
    if not (folder / EPISODES_NAME).exists():
        raise ValueError(f"the evaluation in {folder} has not finished")
    if failures := failure_lines(results.run):
        raise ValueError(f"in {folder}, {failures[0]}")
    return results


def _run(*command: object) -> None:
    words = list(map(str, command))
    if subprocess.run(words, stdout=subprocess.DEVNULL).returncode:
        raise ValueError(f"this command failed: {' '.join(words)}")
