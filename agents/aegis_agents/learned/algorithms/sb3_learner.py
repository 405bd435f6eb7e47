"""Train one of Stable-Baselines3's algorithms, in rounds."""

from functools import partial
from typing import Any

import stable_baselines3
import torch
from stable_baselines3.common.callbacks import BaseCallback

from aegis_agents.learned.algorithms.imitation import imitate
from aegis_agents.learned.algorithms.training_env import TrainingEnv
from aegis_agents.learned.hyperparameters import FROM_EXPERT
from aegis_agents.learned.networks.building import network_class_of
from aegis_agents.learned.training.plan import Plan
from aegis_agents.learned.training.rounds import Rounds

_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _Callback(BaseCallback):
    """Ends a round between two rollouts. Each round seeds itself from its number of steps, so a
    resumed run needs no random state."""

    def __init__(self, learner: "Sb3Learner", rounds: Rounds) -> None:
        super().__init__()
        self._learner, self._rounds = learner, rounds
        self._seeded_at: int | None = None

    def _on_step(self) -> bool:
        if self.n_calls % 16 == 0:
            self._rounds.show(self.num_timesteps)
        return True

    def _log_update(self) -> None:
        """PPO leaves what it measured in its logger, until the next rollout ends."""
        if "train/approx_kl" in (values := self.logger.name_to_value):
            self._rounds.log_update(self.model.num_timesteps, values)

    def _on_training_end(self) -> None:
        self._log_update()

    def _on_rollout_start(self) -> None:
        self._log_update()
        learner, steps, plan = self._learner, self.model.num_timesteps, self._learner.plan
        learner.rollout_began_at = steps
        episode_steps = self.model.n_envs * plan.scenarios[0].n_slots
        between_episodes = (steps - (self._seeded_at or 0)) % episode_steps == 0
        by_task = plan.kind.task_form is not None  # Their episodes never end together.
        due = self._rounds.end_if_due(learner, between_episodes or by_task)
        if self._seeded_at is None or (due and between_episodes and not by_task):
            self._seeded_at = steps
            self.model.set_random_seed(plan.round_seed(steps))
            self.model._last_obs = self.training_env.reset()  # type: ignore[assignment]


class Sb3Learner:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.rollout_began_at = plan, 0
        settings = dict(plan.hyperparameters)
        env = TrainingEnv(plan, settings.pop("num_envs"))
        if parts := settings.pop("minibatches", None):
            settings["batch_size"] = max(2, settings.get("n_steps", 2048) * env.num_envs // parts)
        network_class, options = network_class_of(plan.kind, settings.pop("width", None))
        for name in FROM_EXPERT:
            settings.pop(name, None)
        if "log_std_init" in settings:
            options["log_std_init"] = settings.pop("log_std_init")
        decay = settings.pop("decay", False)
        self._model = getattr(stable_baselines3, plan.kind.algorithm)(
            network_class,
            env,
            policy_kwargs=options,
            seed=plan.round_seed(0),
            device=plan.device,
            **settings,
        )
        self.network = self._model.policy
        if decay:
            self._model.lr_schedule = self._decaying_rate

    def _decaying_rate(self, _progress_remaining: float) -> float:
        """By the steps before the rollout. After it none remain, and the last update is lost."""
        return self._model.learning_rate * (1 - self.rollout_began_at / self.plan.steps)

    @property
    def steps(self) -> int:
        return self._model.num_timesteps

    @steps.setter
    def steps(self, steps: int) -> None:
        self._model.num_timesteps = steps

    def learn(self, rounds: Rounds) -> None:
        has_weights = self.plan.start is not None or rounds.has_validated
        if self.plan.hyperparameters.get("expert_steps") and not has_weights:
            imitate(self.network, self.plan, partial(rounds.show, 0))
        self._model.set_logger(rounds.logger)
        remaining = self.plan.steps - self.steps
        self._model.learn(remaining, _Callback(self, rounds), reset_num_timesteps=False)
        rounds.end(self)

    def state(self) -> dict[str, Any]:
        model = self._model
        stored = {"parameters": model.get_parameters()}
        if replay := getattr(model, "replay_buffer", None):
            arrays = {name: getattr(replay, name)[: replay.size()] for name in _REPLAY_ARRAYS}
            stored["replay"] = {name: torch.from_numpy(array) for name, array in arrays.items()}
            stored["replay_position"] = replay.pos
        if getattr(model, "log_ent_coef", None) is not None:
            stored["log_ent_coef"] = model.log_ent_coef.detach()
        return stored

    def restore(self, stored: dict[str, Any]) -> None:
        model = self._model
        model.set_parameters(stored["parameters"])
        if "replay" in stored:
            replay = model.replay_buffer
            for name, values in stored["replay"].items():
                getattr(replay, name)[: len(values)] = values.numpy()
            replay.pos, replay.full = stored["replay_position"], len(values) == replay.buffer_size
        if "log_ent_coef" in stored:
            model.log_ent_coef.data.copy_(stored["log_ent_coef"])
