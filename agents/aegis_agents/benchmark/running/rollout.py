"""Run a user's model through its wrappers, and record its episode underneath them."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.running.episode_source import EpisodeSource
from aegis_agents.benchmark.running.per_user import ThroughParallel
from aegis_agents.benchmark.running.players import Played, Player
from aegis_agents.benchmark.running.predicting import Predictor, Wrapper, apply_wrappers
from aegis_agents.benchmark.running.recorder import EpisodeRecorder, RecordingOptions
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.seeding import repeatable, reseed, seed_globals
from aegis_gym.env import single_class
from aegis_gym.env.single import SingleEnv
from aegis_gym.episodes import Episodes, Listener
from aegis_gym.episodes.outcome import Outcome, as_requests
from aegis_gym.forms import Form
from aegis_gym.forms.stepper import Stepper
from aegis_gym.forms.users.stepper import MEASURED_REWARD
from aegis_gym.model.requests import no_requests
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.systems import Connection

_MAX_IDLE_STEPS = 100_000


class WrapperError(ValueError):
    """The wrappers keep the episode from running to its end."""


class Observer:
    """Is called around each step of the environment under the wrappers."""

    def listener(self, episodes: Episodes) -> Listener | None:
        """What to call after each slot of the episode that now begins."""
        return None

    def before_step(self, stepper: Stepper, action: Any) -> None:
        pass

    def before_decision(self, episodes: Episodes) -> None:
        """After a reset or a step, before any wrapper sees its result."""

    def has_seen_enough(self, episodes: Episodes, decisions: Array) -> bool:
        return False

    def after_episode(self, predictor: Predictor) -> None:
        """While the global generators are still as the agent left them."""


class _Recording(SingleEnv):
    """The environment under the wrappers. It keeps each decision, and the time that it took."""

    _doubts_scenario = False  # The evaluation does so itself, once for all workers.
    begun = ended = False
    users_reward: str | None = None
    """What each user gets under PettingZoo wrappers, if that is not the default."""
    _seed: int | None = None

    def start_recording(self, seed: int, observer: Observer, system: Connection | None) -> None:
        """Only the recorded episode runs on the `system`. A wrapper's own resets are simulated."""
        if system:
            if self.form.is_multi_agent and self.users_reward in (None, "difference"):
                self._stepper_options = {"reward": MEASURED_REWARD}  # No trial saw it read one.
            self.stepper = self._new_stepper(self.form, system)
            self._seeded_from = None
        self._seed = seed
        self._observer = observer
        self.fault: WrapperError | None = None
        self.steps = 0
        self._left_at_s = 0.0

    def refuse(self, what: str) -> WrapperError:
        self.fault = self.fault or WrapperError(f"its wrappers {what}")
        return self.fault

    def _begin(self, seed: int) -> None:
        self.recorded = self.episodes
        self._slot = 0
        self.decisions_s = np.zeros(self.scenario.n_slots)
        self.decisions = no_requests(self.scenario.n_slots, self.scenario.n_users)
        """What each user was granted in each slot."""
        self.episodes.on_slot = self._keep
        self._listener = self._observer.listener(self.episodes)
        if self.scenario.draws_with_own_code:  # A wrapper may have drawn numbers already.
            seed_globals(seed)

    def _keep(self, requests: Array, out: Outcome, rows: slice) -> None:
        self.decisions[self._slot] = as_requests(out, rows.start)
        self._slot += 1
        if self._listener:
            self._listener(requests, out, rows)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if self.ended:  # A `VecEnv` resets at once, and the recorded episode is still needed.
            self.stepper = self._new_stepper(self.form, None)
            self._seeded_from = None
        if self.ended or self._seed is None:
            return super().reset(seed=seed, options=options)
        if self.steps:
            raise self.refuse("reset the episode before its end")
        if seed != self._seed or (options or {}).get("scenario") is not None:
            raise self.refuse("must pass reset's seed on, and leave the scenario alone")
        self._begin(self._seed)
        result = super().reset(seed=seed, options=options)
        self._observer.before_decision(self.episodes)
        self.begun = True
        self._left_at_s = time.perf_counter()
        return result

    def step(self, action: Any) -> Any:
        if not self.begun or self.ended:
            return super().step(action)
        self.decisions_s[self._slot] += time.perf_counter() - self._left_at_s
        self._observer.before_step(self.stepper, action)
        observation, reward, terminated, self.ended, info = super().step(action)
        self._observer.before_decision(self.episodes)
        self.steps += 1
        self._left_at_s = time.perf_counter()
        return observation, reward, terminated, self.ended, info


@cache
def _recording_class(own: type) -> Any:
    """A user's wrapper finds the id's own class and methods underneath."""
    return type(own.__name__, (_Recording, own), {"__module__": __name__})


def recording_env(scenario: Scenario, form: type[Form], users_reward: str | None = None) -> Any:
    # Its servers are stated, so that the form does not warn of a missing preset in each episode.
    own: Any = single_class(form)
    kwargs = {"scenario": scenario.replace(servers={}), **own.keywords_for(form)}
    if users_reward and form.is_multi_agent:
        kwargs["reward"] = users_reward
    env = _recording_class(own)(**kwargs)
    env.users_reward = users_reward
    if form.env_id in gym.registry:  # A multi-agent form's id is PettingZoo's.
        env.spec = replace(gym.spec(form.env_id), kwargs=kwargs)
    return env


@contextmanager
def wrapped_copy(
    scenario: Scenario, form: type[Form], wrappers: Sequence[Wrapper]
) -> Iterator[Any]:
    """An environment to look at. It is made from copies, so the user's objects stay as they are."""
    parts = [*scenario.functions.values(), *wrappers]
    with Snapshot((scenario, form, wrappers), parts).opened() as (scenario, form, wrappers):
        yield apply_wrappers(wrappers, recording_env(scenario, form))


def _first_observation(wrapped: Any, env: Any, seed: int) -> Any:
    if not hasattr(wrapped, "num_envs"):
        observation, _info = wrapped.reset(seed=seed)
    elif wrapped.num_envs == 1 and hasattr(wrapped, "env_method"):
        wrapped.seed(seed)
        observation = wrapped.reset()
    else:
        raise env.refuse("must be one environment, or a Stable-Baselines3 VecEnv of one")
    if not env.begun:
        raise env.refuse("must be built around the environment that wrap is given")
    return observation


class _Recorded(Observer):
    def __init__(self, new_recorder: Callable[[Episodes], EpisodeRecorder]) -> None:
        self._new_recorder = new_recorder

    def listener(self, episodes: Episodes) -> Listener:
        self.recorder = self._new_recorder(episodes)
        return self.recorder.add


@dataclass(frozen=True)
class ModelPlayer(Player):
    """A user's model with its form and its wrappers, whether they were stated or detected."""

    model: Any
    """An object with `predict`, or a function of the observation."""
    form: type[Form]
    wrappers: tuple[Wrapper, ...] = ()
    """From the inside out."""
    wrapper_names: tuple[str, ...] = ()
    """As the report names them."""
    deterministic: bool = True
    reward: str | None = None
    """What each user gets, if the users decide alone and it is known."""

    @property
    def has_pettingzoo_wrappers(self) -> bool:
        return any(getattr(wrapper, "func", None) is ThroughParallel for wrapper in self.wrappers)

    def may_have_state(self) -> bool:
        return True

    def users_objects(self) -> list[Any]:
        return [*super().users_objects(), self.model, *self.wrappers]

    def run(self, seed: int, observer: Observer, system: Connection | None = None) -> Any:
        """The recording environment after the episode, or when `observer` has seen enough."""
        env = recording_env(self.scenario, self.form, self.reward)
        with repeatable(seed):
            wrapped = apply_wrappers(self.wrappers, env)
        with repeatable(seed):
            reseed((self.model, wrapped), seed)
            self.seed_objects(seed)  # The model may hold the scenario's functions too.
            env.start_recording(seed, observer, system)
            observation = _first_observation(wrapped, env, seed)
            predict = Predictor(self.model, wrapped, self.deterministic)
            idle_steps = 0
            while not (env.ended or observer.has_seen_enough(env.episodes, env.decisions)):
                steps_before = env.steps
                observation, _reward, *done, _info = wrapped.step(predict(observation))
                idle_steps = idle_steps + 1 if env.steps == steps_before else 0
                if env.fault or (any(done) and not env.ended):
                    raise env.refuse("ended the episode early")
                if idle_steps > _MAX_IDLE_STEPS:
                    raise env.refuse("never step the environment")
            observer.after_episode(predict)
        return env

    def play(
        self, seeds: Sequence[int], recording: RecordingOptions, source: EpisodeSource
    ) -> Played:
        observer = _Recorded(lambda episodes: EpisodeRecorder(episodes, recording, self.judged_by))
        env = self.run(seeds[0], observer, source.system)
        return Played(env.recorded, observer.recorder, float(np.median(env.decisions_s)))
