"""The batch of users under Gymnasium's and Stable-Baselines3's interfaces."""

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics
from helpers import small_offload

from aegis_agents import make_vec_env
from aegis_gym.multiagent import parallel_env, vector_env
from aegis_gym.wrappers import UsersAsEnvs

SCENARIO = small_offload(n_users=3, n_slots=5)
CHOICES = np.array([[40, 1, 111], [111, 75, 0]])


def played_alone(seed, choices):
    """Each user's return, and the last views and state."""
    game = parallel_env(SCENARIO, "own", actions="discrete")
    game.reset(seed=seed)
    returns = np.zeros(3)
    while game.agents:
        seen, rewards, *_ = game.step(dict(zip(game.agents, choices, strict=True)))
        returns += list(rewards.values())
    return returns, [one["observation"] for one in seen.values()], game.state()


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_gymnasiums_wrappers_treat_each_user_on_its_own(mode):
    rows = UsersAsEnvs(vector_env(2, SCENARIO, "own", autoreset_mode=mode))
    envs = NormalizeReward(RecordEpisodeStatistics(rows))
    assert envs.reset(seed=7)[0] in envs.observation_space
    for _slot in range(5):
        _, rewards, _, truncated, info = envs.step(CHOICES.ravel())
    returns = np.concatenate([played_alone(7 + cell, CHOICES[cell])[0] for cell in (0, 1)])
    assert returns.any()
    assert info["episode"]["r"] == pytest.approx(returns)
    assert truncated.tolist() == [True] * 6
    assert rewards.shape == (6,)
    last = info.get("final_info", info)
    assert last["metrics"]["return"] == pytest.approx(returns.reshape(2, 3).sum(1).repeat(3))
    assert last["energy_j"].shape == last["_energy_j"].shape == (6,)
    assert rows.action_masks().shape == (6, 328)


def test_same_step_autoreset_gives_the_final_state():
    batch = vector_env(2, SCENARIO, "own", autoreset_mode=AutoresetMode.SAME_STEP)
    _, views, state = played_alone(8, CHOICES[1])
    for envs, row, seen in ((batch, 1, views), (UsersAsEnvs(batch), 5, views[2])):
        envs.reset(seed=7)
        infos = [envs.step(CHOICES.reshape(envs.action_space.shape))[4] for _slot in range(5)]
        assert ["final_state" in info for info in infos] == [False] * 4 + [True]
        assert infos[-1]["_final_state"].all()
        assert np.array_equal(infos[-1]["final_state"][row], state)
        assert np.array_equal(infos[-1]["final_obs"][row], seen)
        assert not np.array_equal(envs.state()[row], state)


def test_the_users_of_a_cell_cannot_start_apart():
    envs = UsersAsEnvs(vector_env(2, SCENARIO))
    with pytest.raises(ValueError, match="start their episode together"):
        envs.reset(seed=list(range(6)))
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="start their episode together"):
        envs.reset(options={"reset_mask": np.arange(6) == 0})


def test_seed_reports_the_seed_of_each_users_episode():
    envs = make_vec_env(2, SCENARIO, per_user=True)
    seeds = envs.seed(7)
    assert seeds == [7, 7, 7, 8, 8, 8]
    for row, view in enumerate(envs.reset()):
        seen, _ = parallel_env(SCENARIO, actions="discrete").reset(seed=seeds[row])
        assert np.array_equal(view, seen[f"user_{row % 3}"]["observation"])
