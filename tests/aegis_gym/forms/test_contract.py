"""Every form keeps the contract of `Form` and `Stepper`."""

import numpy as np
import pytest
from gymnasium.vector.utils import batch_space
from helpers import SMALL, small_offload

from aegis_gym import Scenario
from aegis_gym.episodes import Episodes
from aegis_gym.forms import FORMS
from aegis_gym.model.requests import PLACE


def started(kind, seeds):
    form = kind(small_offload(servers={"count": 5}) if kind.preset else Scenario(**SMALL))
    stepper = form.stepper(Episodes(form.scenario, len(seeds)))
    for env, seed in enumerate(seeds):
        stepper.episodes.seed(env, np.random.default_rng(seed))
    stepper.reset(range(len(seeds)))
    return form, stepper


def sampler(form):
    space = form.action_space
    space.seed(0)
    return space.sample


@pytest.mark.parametrize("kind", FORMS)
def test_decode_gives_the_requests_that_the_core_is_asked_for(kind):
    form, stepper = started(kind, [0])
    sample = sampler(form)
    decoded, asked = [], []
    stepper.episodes.on_slot = lambda requests, *_: asked.extend(requests[0].tolist())
    stepper.observe()
    while not stepper.episodes.ended().all():
        requests = stepper.decode(sample(), ())
        assert requests.shape == (1, 1 if form.steps_by_task else form.scenario.n_users, 4)
        decoded += requests[0].tolist()
        stepper.step_single(requests)
    admissions = sorted(request for request in decoded if request[PLACE])
    assert len(admissions) > 5
    assert admissions == sorted(request for request in asked if request[PLACE])


@pytest.mark.parametrize("kind", FORMS)
def test_a_batch_steps_as_a_single_one_and_only_where_it_plays(kind):
    form, single = started(kind, [0])
    _, batch = started(kind, [0, 1])
    sample = sampler(form)
    single.observe()
    first = batch.observe()
    assert first in batch_space(form.observation_space, 2)
    blank = batch.blank_info()
    while not single.episodes.ended().all():
        action = sample()
        observation, reward, info = single.step_single(single.decode(action, ()))
        step = batch.step(batch.decode(np.array([action, action]), (2,)), np.array([True, False]))
        assert np.array_equal(step.observation, [observation, first[1]])
        assert np.array_equal(step.reward, [reward, 0 * reward])
        assert step.info.keys() == info.keys() == set(form.info_keys)
        for key, values in step.info.items():
            assert np.array_equal(values, [info[key], blank[key][1]])
            assert values.dtype == blank[key].dtype
