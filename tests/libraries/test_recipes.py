"""Other libraries work unchanged, and our table has the score of their own loops."""

import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from aegis_gym.wrappers import UniformInfo

EXAMPLES = Path(__file__).parent.parent.parent / "examples"


@pytest.mark.parametrize(
    "path", sorted(EXAMPLES.glob("libraries/*.py")), ids=lambda path: path.stem
)
def test_a_recipe_ends_with_the_score_of_its_own_loop(path, tmp_path):
    done = subprocess.run(
        [sys.executable, path, "8000"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    ours = list(map(float, re.findall(r"mine +\d +([\d.]+)", done.stdout)))
    assert ours == list(map(float, done.stdout.rpartition("own loop:")[2].split()))
    assert len(ours) == 2
    assert min(ours) > 0


def test_the_notebook_goes_from_make_to_the_report(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(EXAMPLES / "tour.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    assert "image/png" in notebook.cells[-1].outputs[0].data
    returns = pd.read_csv(tmp_path / "results/tour/tables/return.csv", index_col="policy")
    assert returns["gain"]["mine"] > 0


@pytest.mark.parametrize("name", ["AegisEdge-v0", "AegisEdgeTasks-v0"])
def test_torchrl_makes_the_environment_and_reads_its_info(name):
    from torchrl.envs import GymEnv, default_info_dict_reader

    env = GymEnv(name, n_slots=5).set_info_dict_reader(
        default_info_dict_reader(["cost", "repairs"])
    )
    env.set_seed(0)
    assert env.rollout(400)["next", "cost"].sum() > 0


def test_the_time_feature_follows_the_episodes_length():
    from sb3_contrib.common.wrappers import TimeFeatureWrapper

    env = TimeFeatureWrapper(gym.make("AegisEdge-v0", n_slots=4))
    env.reset(seed=0)
    assert env.step(np.zeros(80))[0][-1] == 0.75


def test_minaris_collector_records_infos(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(UniformInfo(gym.make("AegisEdge-v0", n_slots=3)), record_infos=True)
    env.reset(seed=2_000_000)
    total = sum(env.step(np.zeros(80, np.float32))[1] for _ in range(3))
    with pytest.warns(UserWarning, match="None"):
        (episode,) = env.create_dataset("ours/collected-v0")
    assert episode.infos["metrics"]["return"][-1] == total > 0
