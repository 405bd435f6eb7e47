"""Train an agent in rounds: learn, validate against AEGIS, keep the best weights, checkpoint."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from aegis_agents.learned.checkpoint import Progress, load_checkpoint, save_checkpoint
from aegis_agents.learned.curve import write_log_and_curve
from aegis_agents.learned.kinds import KINDS
from aegis_agents.learned.stored import RECORD_NAME, NetworkPolicy, save_agent
from aegis_agents.learned.training_env import TrainingEnv
from aegis_agents.learned.validation import Validator, affordable
from aegis_agents.support import files
from aegis_agents.support.fingerprints import data_digest
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.extras import import_extra

FORMAT_VERSION = 1
PLAN_NAME = "training.json"
CHECKPOINT_NAME = "checkpoint.pt"
ROUNDS = 20
MINIBATCHES = 10
"""How many a rollout is cut into, where the kind sets its length."""


@dataclass(frozen=True)
class Plan:
    kind: str
    scenarios: Sequence[Scenario]
    steps: int
    seed: int
    cost_weight: float
    command: str

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with the first."""
        return {
            "kind": self.kind,
            "seed": self.seed,
            "cost_weight": self.cost_weight,
            "settings": [[scenario.n_users, scenario.resources] for scenario in self.scenarios],
            "scenario": self.scenarios[0].model_dump(mode="json"),
            "scenario_data": data_digest(self.scenarios[0]),
        }


def round_seed(seed: int, steps: int) -> int:
    """The seed of a round's worlds and noise: far above evaluation's and validation's."""
    return int(np.random.default_rng([seed, steps]).integers(2 * FIRST_TRAINING_SEED, 2**31))


class _Rounds(BaseCallback):
    """Ends a round between two rollouts. Each round seeds itself from its number of steps, so a
    resumed run needs no random state."""

    def __init__(
        self, plan: Plan, folder: Path, progress: Progress, show: Callable[[int, Progress], None]
    ) -> None:
        super().__init__()
        self._plan, self._folder, self._progress, self._show = plan, folder, progress, show
        self._identity = plan.identity()
        self._validate = Validator(plan.scenarios, plan.cost_weight)
        self._started_s = time.monotonic() - (progress.log[-1]["seconds"] if progress.log else 0)
        self._seeded_at: int | None = None

    def _on_step(self) -> bool:
        self._show(self.num_timesteps, self._progress)
        return True

    def _on_rollout_start(self) -> None:
        steps, log = self.model.num_timesteps, self._progress.log
        slots = self._plan.scenarios[0].n_slots
        between_episodes = (steps - (self._seeded_at or 0)) % (self.model.n_envs * slots) == 0
        waited = (steps - log[-1]["steps"]) * ROUNDS / self._plan.steps if log else math.inf
        due = waited >= (1 if between_episodes else 2)
        if due:
            self.end_round()
        if self._seeded_at is None or (due and between_episodes):
            self._seeded_at = steps
            self.model.set_random_seed(round_seed(self._plan.seed, steps))
            self.model._last_obs = self.training_env.reset()  # type: ignore[assignment]

    def _on_training_end(self) -> None:
        self.end_round()

    def end_round(self) -> None:
        network, progress = self.model.policy, self._progress
        interface = KINDS[self._plan.kind].interface
        scores = self._validate(lambda scenario: NetworkPolicy(network, interface(scenario)))
        seconds = round(time.monotonic() - self._started_s, 1)
        progress.log.append({"steps": self.model.num_timesteps, "seconds": seconds, **scores})
        if progress.best is progress.log[-1]:
            progress.best_weights = {k: v.detach().clone() for k, v in network.state_dict().items()}
        save_checkpoint(self._folder / CHECKPOINT_NAME, self.model, progress)
        self.publish()
        for name, value in scores.items():
            self.logger.record(f"validation/{name}", value)
        self.logger.dump(self.model.num_timesteps)

    def publish(self) -> None:
        record = self._identity | {
            "command": self._plan.command,
            "validation": self._progress.best,
            "versions": files.package_versions(),
        }
        save_agent(self._folder, self._progress.best_weights, record)
        write_log_and_curve(self._folder, self._progress.log, self._plan.kind)


def _new_model(plan: Plan) -> Any:
    kind = KINDS[plan.kind]
    interfaces = [kind.interface(scenario) for scenario in plan.scenarios]
    num_envs = affordable(kind.num_envs, plan.scenarios)
    worlds_each = max(1, num_envs // (kind.copies * len(interfaces)))
    env = TrainingEnv(interfaces, worlds_each, kind.copies, plan.cost_weight)
    hyperparameters = dict(kind.hyperparameters)
    if "n_steps" in hyperparameters:
        hyperparameters["batch_size"] = hyperparameters["n_steps"] * env.num_envs // MINIBATCHES
    return kind.algorithm(
        kind.policy,
        env,
        policy_kwargs=kind.policy_kwargs(interfaces[0]),
        seed=round_seed(plan.seed, 0),
        device="cpu",
        **hyperparameters,
    )


def _stored_plan(folder: Path) -> dict[str, Any]:
    required = {"run": dict, "steps": int, "command": str}
    return files.read_json(folder / PLAN_NAME, FORMAT_VERSION, required)


def planned_steps(folder: Path) -> int | None:
    """The steps that the run in `folder` set out to take, if there is one."""
    return _stored_plan(folder)["steps"] if (folder / PLAN_NAME).exists() else None


def _claim(folder: Path, plan: Plan, resume: bool) -> None:
    """Make sure that `folder` holds no work or, when resuming, this very run."""
    if names := files.names_in(folder) - {PLAN_NAME}:
        if not (folder / PLAN_NAME).exists():
            raise ValueError(f"{folder} holds other files; choose an empty or new --out")
        if not resume:
            raise ValueError(f"{folder} holds a run already; add --resume, or choose another --out")
        stored = _stored_plan(folder)
        if changes := list(files.differences(stored["run"], plan.identity())):
            raise ValueError(
                f"{folder} holds a different run ({'; '.join(changes[:3])}). Choose another "
                f"--out, or go on with it: {stored['command']} --resume"
            )
        if RECORD_NAME in names and CHECKPOINT_NAME not in names:
            raise ValueError(f"{folder} has an agent but no {CHECKPOINT_NAME} to resume from")
    record = {"run": plan.identity(), "steps": plan.steps, "command": plan.command}
    files.write_json(folder / PLAN_NAME, {"format_version": FORMAT_VERSION, **record})


def train(
    plan: Plan,
    folder: Path,
    resume: bool = False,
    tensorboard: bool = False,
    show: Callable[[int, Progress], None] = lambda steps, progress: None,
) -> Progress:
    """Train into `folder`, calling `show` with the number of steps as it goes."""
    if tensorboard:
        import_extra("tensorboard", "tensorboard")
    torch.set_num_threads(1)  # Sums then have one order, whatever the number of cores.
    model, checkpoint = _new_model(plan), folder / CHECKPOINT_NAME
    with files.locked(folder):
        _claim(folder, plan, resume)
        progress = load_checkpoint(checkpoint, model) if checkpoint.exists() else Progress()
        outputs = [TensorBoardOutputFormat(str(folder / "tensorboard"))] if tensorboard else []
        model.set_logger(Logger(None, list(outputs)))
        rounds = _Rounds(plan, folder, progress, show)
        if (remaining := plan.steps - model.num_timesteps) > 0:
            model.learn(remaining, rounds, reset_num_timesteps=False)
        else:
            rounds.publish()
        model.logger.close()
    return progress
