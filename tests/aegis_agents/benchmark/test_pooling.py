"""The check for pooling has three answers: it pools, it does not, or it was not checked."""

import json
import random
import warnings

import numpy as np
import pytest
import torch
from agent_helpers import last_open
from helpers import small_offload

from aegis_agents import Agent, evaluate

USERS = 12
PAPER = {"n_users": USERS, "n_slots": 30, "stress": None}
WEIGHT, STREAK = -7, -4


def only_the_first_two(rows, action_masks):
    return last_open(rows, action_masks) * (action_masks[:, 1:].any(1).cumsum() <= 2)


def above_the_mean_weight(rows, action_masks):
    return last_open(rows, action_masks) * (rows[:, WEIGHT] > rows[:, WEIGHT].mean())


def reading(places_on):
    return lambda rows, action_masks: (
        last_open(rows, action_masks) * np.roll(rows[:, -11] < 0, -places_on)
    )


def only_user_3_reads_user_7(rows, action_masks):
    actions = last_open(rows, action_masks)
    actions[3] *= rows[7, -11] < 0
    return actions


def aloha(rows, action_masks):
    chance = 2 / max(1, action_masks[:, 1:].any(1).sum())
    return last_open(rows, action_masks) * (torch.rand(len(rows)).numpy() < chance)


def aloha_in_turn(rows, action_masks):
    actions = last_open(rows, action_masks)
    chance = 2 / max(1, np.count_nonzero(actions))
    return [action if action and random.random() < chance else 0 for action in actions]


class AtRandom:
    rng = np.random.default_rng(0)

    def predict(self, rows, action_masks):
        return [self.rng.choice(np.flatnonzero(mask)) for mask in action_masks]


def backs_off(row, action_masks):
    has_failed = row[STREAK] > 0
    return 0 if has_failed and random.random() < 0.5 else last_open(row, action_masks)


def all_back_off(rows, action_masks):
    return list(map(backs_off, rows, action_masks))


def tosses_coins(rows, action_masks):
    return last_open(rows, action_masks) * (torch.rand(len(rows)).numpy() < 0.5)


def unrepeatable(rows, action_masks):
    return last_open(rows, action_masks) * np.random.default_rng().integers(2, size=len(rows))


def refuses_false_rows(rows, action_masks, weights=[]):  # noqa: B006
    weights.append(rows[:, WEIGHT])
    assert np.array_equal(weights[0], weights[-1])
    return above_the_mean_weight(rows, action_masks)


def with_a_blackboard():
    asked = [0]

    def act(row, action_masks):
        asked[0] += action_masks[1:].any()
        return last_open(row, action_masks) * (asked[0] % 2)

    return [act] * USERS


def answer_for(model, workdir, scenario=PAPER):
    """The labels of its marks, and their texts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        evaluate({"mine": Agent(model, per_user=True)}, scenario=scenario, seeds=1, out="out")
    facts = json.loads((workdir / "out/run.json").read_text())["policies"]["mine"]
    marks = [mark for mark in facts["marks"] if "pool" in mark["label"]]
    assert facts["decides_alone"] == (not marks)
    assert sum("central policies" in str(warning.message) for warning in caught) == len(marks)
    return "".join(f"{mark['label']}: {mark['text']}" for mark in marks)


@pytest.mark.parametrize(
    "model",
    [
        *(only_the_first_two, above_the_mean_weight, only_user_3_reads_user_7, aloha),
        *(reading(1), reading(2), reading(4), with_a_blackboard()),
    ],
)
def test_it_pools(model, workdir, no_report):
    assert answer_for(model, workdir).startswith("pools users")


def test_it_pools_with_offloading(workdir, no_report):
    assert answer_for(reading(2), workdir, small_offload()).startswith("pools users")


@pytest.mark.parametrize(
    "model", [last_open, tosses_coins, AtRandom(), all_back_off, [backs_off] * USERS]
)
def test_it_does_not_pool(model, workdir, no_report):
    assert answer_for(model, workdir) == ""


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (unrepeatable, "does not repeat"),
        (refuses_false_rows, "raised an exception in a trial (AssertionError"),
        (aloha_in_turn, "draws more or fewer random numbers"),
    ],
)
def test_it_was_not_checked(model, reason, workdir, no_report):
    assert answer_for(model, workdir).startswith(f"may pool users: {reason}")
