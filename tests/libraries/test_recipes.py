"""Other libraries work unchanged, and our table has the score of their own loops."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import aegis_agents
from aegis_gym.multiagent import parallel_env
from aegis_gym.wrappers import UniformInfo

EXAMPLES = Path(__file__).parent.parent.parent / "examples"


@pytest.mark.parametrize(
    "path", sorted(EXAMPLES.glob("libraries/[!_]*.py")), ids=lambda path: path.stem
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


def test_torchrls_pettingzoo_wrapper_has_the_state_the_masks_and_the_cost():
    from torchrl.envs import PettingZooWrapper, check_env_specs

    game = parallel_env("offload", actions="discrete", n_users=4, n_slots=9)
    env = PettingZooWrapper(game, use_mask=True, return_state=True, categorical_actions=True)
    check_env_specs(env)
    episode = env.rollout(20)
    assert episode["state"].shape == (9, *game.state_space.shape)
    assert episode["user", "action_mask"].gather(-1, episode["user", "action"][..., None]).all()
    admitted = (episode["user", "action"] > 0) & (episode["next", "user", "info", "repaired"] == 0)
    cost = episode["next", "user", "info", "cost"].sum()
    assert cost / admitted.sum() == pytest.approx(game.metrics()["apr"], rel=1e-5)


def test_the_line_that_a_shared_policys_warning_advises_works():
    import supersuit
    from stable_baselines3 import PPO

    users = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(n_users=4, reward="marginal"))
    model = PPO("MlpPolicy", supersuit.concat_vec_envs_v1(users, 1, base_class="stable_baselines3"))
    with pytest.warns(UserWarning, match="per_user=True") as caught:
        expected = aegis_agents.evaluate({"mine": model}, users=4, seeds=1)
    line = re.search(r"aegis_agents.Agent\(.*\)", str(caught[-1].message))[0]
    names = {"aegis_agents": aegis_agents, "model": model, "your_pettingzoo_wrappers": lambda x: x}
    for stated in (line, re.sub(r"wrap=\w+, ", "", line)):
        agent = eval(stated, names)
        assert agent.reward == "marginal"
        with warnings.catch_warnings(action="error"):
            found = aegis_agents.evaluate({"mine": agent}, users=4, seeds=1)
        pd.testing.assert_frame_equal(found, expected)
