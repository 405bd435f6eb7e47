"""The difference reward, against a replay of each slot without each user's request."""

import copy

import numpy as np
import pytest
from helpers import small_offload

from aegis_gym import Scenario
from aegis_gym.episodes import Episodes
from aegis_gym.forms.users.broadcast import COMPUTE_PRICE
from aegis_gym.forms.users.stepper import UserStepper
from aegis_gym.model.constants import FIRST_SERVER
from aegis_gym.model.parts import SlowPartWarning
from aegis_gym.model.requests import COMPUTE_HZ, PLACE
from aegis_gym.multiagent import vector_env

PRICED_HZ = 3e9
"""The amount of compute that a posted price is for."""


def with_a_penalty_for_rejection(task):
    return task.weight * (task.on_time - 0.3 * (1 - task.admitted))


CROWDED = Scenario(n_users=12, n_slots=14, capacity={"bandwidth_hz": 12e6})
SCENARIOS = {
    "paper": CROWDED,
    "no budget": CROWDED.replace(enforce_budget=False),
    "own budgets": CROWDED.replace(budget={"maximum": 2.0, "eta": [0.25, 0.5, 1.0] * 4}),
    "own reward": CROWDED.replace(reward={"function": with_a_penalty_for_rejection}),
    "offload": small_offload(n_users=16),
}


def replayed(stepper, choices):
    """Play the slot in a copy. The result is each user's reward, admitted risk and request."""
    twin = copy.deepcopy(stepper)
    requests = twin.decode(choices, ())
    outcome = twin.episodes.step(requests)
    return outcome.task_reward[0], outcome.risk[0], requests[0]


def team_value(stepper, choices, user, cost_weight):
    """The slot's reward, less the price of risk and the value of the budget that others spend."""
    scenario = stepper.episodes.scenario
    rewards, risks, _ = replayed(stepper, choices)
    spent = np.array(scenario.budget.eta) * risks / scenario.budget.maximum
    budget_values = 0.5 * stepper.episodes.world(0).weight * spent * scenario.enforce_budget
    return rewards.sum() - cost_weight * risks.sum() - np.delete(budget_values, user).sum()


def charge_for_compute(stepper, request):
    if not stepper.episodes.scenario.servers.backlog or request[PLACE] < FIRST_SERVER:
        return 0.0
    price = stepper.broadcasts[0, int(request[PLACE]) - FIRST_SERVER, COMPUTE_PRICE]
    return price * request[COMPUTE_HZ] / PRICED_HZ


@pytest.mark.parametrize("cost_weight", [0.0, 2.0])
@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_the_difference_reward_has_the_corrections_in_the_manual(scenario, cost_weight):
    episodes = Episodes.on_seeds(scenario, [0])
    stepper = UserStepper(episodes, vector_env(1, scenario).form.choices, "difference", cost_weight)
    stepper.observe()
    rng = np.random.default_rng(0)
    charged = 0.0
    for _ in range(scenario.n_slots):
        masks = stepper.masks()[0]
        choices = (rng.random(masks.shape) * masks).argmax(axis=1)
        *_, requests = replayed(stepper, choices)
        expected = np.zeros(scenario.n_users)
        for user in np.flatnonzero(choices):
            without = choices.copy()
            without[user] = 0
            charge = charge_for_compute(stepper, requests[user])
            expected[user] = (
                team_value(stepper, choices, user, cost_weight)
                - team_value(stepper, without, user, cost_weight)
                - charge
            )
            charged += charge
        _, rewards, _ = stepper.step_single(stepper.decode(choices, ()))
        assert rewards == pytest.approx(expected, abs=1e-9)
    assert (charged > 0) == scenario.servers.backlog


def test_an_episode_that_has_ended_is_not_judged_on_rows_beyond_its_world():
    """A batch ignores the actions of the step in which it resets."""
    judged = []

    def reward(task):
        judged.append(task.admitted)
        return task.weight * task.on_time

    with pytest.warns(SlowPartWarning):
        envs = vector_env(2, CROWDED.replace(n_slots=3, reward={"function": reward}))
    envs.reset(seed=0)
    highest_levels = envs.action_space.nvec - 1
    for _ in range(3):
        envs.step(highest_levels)
    assert any(judged)
    judged.clear()
    _, rewards, *_ = envs.step(highest_levels)
    assert judged == []
    assert rewards.tolist() == [[0.0] * 12] * 2
