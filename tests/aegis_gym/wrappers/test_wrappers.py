"""Named observations, level actions and price actions."""

import copy

import numpy as np
import pytest
import reference
from gymnasium.utils.env_checker import check_env
from helpers import make, play, rollout

from aegis_agents import PriceActions
from aegis_gym import decode_observation
from aegis_gym.wrappers import LevelActions, NamedObservation

WRAPPERS = [
    NamedObservation,
    LevelActions,
    lambda env: LevelActions(NamedObservation(env)),
    PriceActions,
    lambda env: PriceActions(env, discrete=True),
]


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrappers_pass_the_checker_and_stay_in_their_spaces(wrap):
    env = wrap(make(n_users=5))
    check_env(env, skip_render_check=True)
    steps, last = rollout(copy.deepcopy(env), lambda _: env.action_space.sample())
    assert all(seen in env.observation_space for seen in (last, *(step[0] for step in steps)))


def test_named_observations_hold_the_flat_ones_fields():
    named, flat = NamedObservation(make()).reset(seed=0)[0], make().reset(seed=0)[0]
    seen = decode_observation(flat, make().unwrapped.scenario)
    assert named.keys() == vars(seen).keys() - {"device_hz", "backlog_cycles"}
    assert np.array_equal(named["deadline_s"], seen.deadline_s)
    assert named["smoothed_risk"].tolist() == [seen.smoothed_risk]


def test_masks_open_exactly_the_choices_that_the_budget_allows():
    env, rng = LevelActions(make(n_users=4, budget={"kappa_rec": 0})), np.random.default_rng(0)
    scenario, closed = env.unwrapped.scenario, 0
    observation, _ = env.reset(seed=0)
    for _ in range(40):
        seen, masks = decode_observation(observation, scenario), env.action_masks().reshape(4, 37)
        choices = [rng.choice(np.flatnonzero(mask)) for mask in masks]
        observation, _, _, _, info = env.step(np.array(choices))
        assert info["repairs"] == 0
        for user in np.flatnonzero(seen.active):
            options = reference.candidates(scenario, seen, user)
            assert masks[user].tolist() == [True] + [
                r <= seen.budget[user] for _, r in options.values()
            ]
            assert (info["bandwidth_hz"][user], info["compute_hz"][user]) == [(0, 0), *options][
                choices[user]
            ]
            closed += (~masks[user]).sum()
        assert not masks[~seen.active, 1:].any()
    assert closed > 100
    with pytest.raises(ValueError, match="whole numbers from 0 to 36"):
        env.step([0, 0, -1, 0])


@pytest.mark.parametrize(("discrete", "zero"), [(False, np.zeros(3)), (True, 0)])
def test_the_zero_price_action_is_aegis(discrete, zero):
    priced, _ = rollout(PriceActions(make(), discrete), lambda _: zero)
    assert [repr(step[3]) for step in priced] == [repr(step[3]) for step in play("aegis")[1]]


def test_a_price_action_scales_the_three_prices_at_any_population():
    env = PriceActions(make(n_users=70))
    priced, _ = rollout(env, lambda _: [1, -1, 1 / 3])
    prices = {"alpha_per_mhz": 0.32, "beta_per_ghz": 0.015 / 8, "gamma": 0.5}
    assert [step[2] for step in priced] == [
        step[2] for step in play("aegis", n_users=70, scheduler=prices)[1]
    ]
    assert env.observation_space == PriceActions(make(n_users=3)).observation_space
