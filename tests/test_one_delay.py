"""All that predicts, plays or explains a task agrees on its delay, on random scenarios.

The estimate is perfect here, so a prediction must equal the truth. The option table is the
reference. It reads a float32 observation, which sets the tolerance.
"""

import numpy as np
import pytest
from helpers import TRAINING_SEED
from model_helpers import SPLIT, WHOLE, with_models

from aegis_agents.benchmark.running.account import AccountRecorder
from aegis_agents.bounds.relaxation import Relaxation
from aegis_gym import decode_observation, options, sample_scenario
from aegis_gym.encoding.options import OptionSet
from aegis_gym.episodes import Episodes
from aegis_gym.forms.users.differences import DifferenceRewards

N_USERS, N_SLOTS = 5, 30


@pytest.fixture(
    params=[*((preset, seed) for preset in ("paper", "offload") for seed in range(4)), ("split", 0)]
)
def scenario(request):
    """The reference allocation is one of the options."""
    preset, seed = request.param
    fields = {"n_users": N_USERS, "n_slots": N_SLOTS, "outage": None}
    if preset == "split":  # The first model is split, so the gate meets the head too.
        drawn = with_models([SPLIT | {"device_ms": 25}, WHOLE], **fields)
    else:
        drawn = sample_scenario(seed, preset=preset, **fields)
    reference = {
        "reference_bandwidth_hz": drawn.capacity.bandwidth_levels_hz[1],
        "reference_compute_hz": drawn.capacity.compute_levels_hz[2],
    }
    return drawn.replace(estimate={"method": "perfect"}, budget=reference, enforce_budget=False)


def near(values):
    return pytest.approx(values, rel=1e-4, abs=2e-5)


def true_rewards(table):
    return table.expected_reward(table.delay_s <= table.deadline_s)


def test_the_simulator_the_difference_reward_and_the_account_follow_the_option_table(scenario):
    """One user asks in each slot, so its difference reward is the slot's reward."""
    episodes = Episodes.on_seeds(scenario, [TRAINING_SEED])
    option_set = OptionSet(scenario)
    fitting = 1 + np.flatnonzero(option_set.shares[1:].max(axis=1) <= 1)
    differences = DifferenceRewards(scenario)
    account = AccountRecorder(episodes, scenario.reward)
    rng = np.random.default_rng(0)
    observation = episodes.observe()[0]
    asked = []
    for slot in range(N_SLOTS):
        table = options(observation, scenario)
        user = np.argmax(decode_observation(observation, scenario).active * rng.random(N_USERS))
        choice = rng.choice(fitting) if slot % 4 else fitting[0]  # That is the device, if any.
        requests = option_set.requests[choice * (np.arange(N_USERS) == user)][None]
        difference = differences(episodes, requests, episodes.everyone)[0, user]
        out = episodes.step(requests)
        account.add(slot, requests, out, slice(0, 1))
        observation = out.observation[0]
        assert out.delay_s[0].sum() == out.delay_s[0, user] == near(table.delay_s[user, choice])
        assert out.energy_j[0, user] == near(table.energy_j[user, choice])
        assert out.risk[0, user] == near(table.risk[user, choice])
        assert difference == out.reward[0]
        if out.place[0, user]:
            assert difference == near(true_rewards(table)[user, choice])
            asked.append((slot, user, out.delay_s[0, user]))
    slots, users, delays_s = map(np.array, zip(*asked, strict=True))
    account.settle(with_predictions=True)
    assert np.array_equal(account.task_columns(0, slots, users)["predicted_delay_s"], delays_s)


def test_the_gate_and_the_bound_follow_the_option_table(scenario):
    """The bound values each task as it would fare if all earlier ones were rejected."""
    bound = Relaxation(scenario, TRAINING_SEED).tasks
    user_of_task = np.repeat(np.arange(N_USERS), np.diff(bound.start))
    assert user_of_task.size > 10
    episodes = Episodes.on_seeds(scenario, [TRAINING_SEED])
    fits = OptionSet(scenario).shares.max(axis=1) <= 1
    observation = episodes.observe()[0]
    for slot in range(N_SLOTS):
        table = options(observation, scenario)
        is_reference = (
            (table.variant == 0)
            & (table.bandwidth_hz == scenario.budget.reference_bandwidth_hz)
            & (table.compute_hz == scenario.budget.reference_compute_hz)
        )
        reference_risks = decode_observation(observation, scenario).reference_risk
        assert reference_risks == near(table.risk[:, is_reference].min(axis=1))
        rewards = np.where(fits, true_rewards(table), -np.inf)
        for task in np.flatnonzero(bound.slot == slot):
            user, choices = user_of_task[task], bound.choice[task]
            assert bound.risk[task] == near(table.risk[user, choices])
            assert bound.value[task] == near(rewards[user, choices])
        observation = episodes.reject_all().observation[0]
