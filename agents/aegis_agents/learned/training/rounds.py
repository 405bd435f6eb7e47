"""The end of a round of any training: validate against AEGIS, keep the best weights, checkpoint."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.logger import Logger

from aegis_agents.learned.networks.building import arrays_of, new_network, policy_around
from aegis_agents.learned.storage.agent_folder import CHECKPOINT_NAME, save_agent
from aegis_agents.learned.storage.checkpoint import Learner, Progress, save_checkpoint
from aegis_agents.learned.storage.curve import write_log_and_curve
from aegis_agents.learned.storage.update_log import UpdateLog
from aegis_agents.learned.training.plan import Plan
from aegis_agents.learned.training.validation import Validator
from aegis_agents.support import files
from aegis_agents.support.progress import Show

ROUNDS = 12


class Rounds:
    def __init__(
        self, plan: Plan, folder: Path, progress: Progress, logger: Logger, show: Show
    ) -> None:
        self._plan, self._folder, self._progress, self._show = plan, folder, progress, show
        self.logger, self._identity = logger, plan.identity()
        self._validate = Validator(plan)
        self._updates = UpdateLog(folder, int(progress.log[-1]["steps"]) if progress.log else 0)
        self._started_s = time.monotonic() - (progress.log[-1]["seconds"] if progress.log else 0)

    def log_update(self, steps: int, values: Mapping[str, float]) -> None:
        """What one update of a PPO measured. `values` has Stable-Baselines3's names."""
        self._updates.add(steps, values)
        for name, value in list(values.items()):
            self.logger.record(name, value)
        self.logger.dump(steps)

    @property
    def has_validated(self) -> bool:
        return bool(self._progress.log)

    def show(self, steps: int, note: str = "") -> None:
        if self._progress.log and not note:
            note = f"best {self._progress.best['score']:+.1%} vs aegis"
        self._show(min(steps, self._plan.steps), self._plan.steps, note)

    def end_if_due(self, learner: Learner, between_episodes: bool) -> bool:
        """A round waits for the episodes to end, but for no longer than another round."""
        log = self._progress.log
        waited = (learner.steps - log[-1]["steps"]) * ROUNDS / self._plan.steps if log else math.inf
        if due := waited >= (1 if between_episodes else 2):
            self.end(learner)
        return due

    def end(self, learner: Learner) -> None:
        network, progress = learner.network, self._progress
        scores = self._validate(lambda one: policy_around(self._plan.kind, network, one))
        seconds = round(time.monotonic() - self._started_s, 1)
        progress.log.append({"steps": learner.steps, "seconds": seconds, **scores})
        if progress.best is progress.log[-1]:
            progress.best_weights = arrays_of(network)
        save_checkpoint(self._folder / CHECKPOINT_NAME, learner, progress)
        self.publish()
        for name, value in scores.items():
            self.logger.record(f"validation/{name}", value)
        self.logger.dump(learner.steps)
        self.show(learner.steps)

    def publish(self) -> None:
        record = self._identity | {
            "command": self._plan.command,
            "device": self._plan.device,
            "validation": self._progress.best,
            "versions": files.package_versions(),
        }
        save_agent(self._folder, self._progress.best_weights, record)
        write_log_and_curve(self._folder, self._progress.log, self._plan.name)


class TorchLearner:
    """A learner with one network and its optimiser."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.steps = plan, 0
        torch.manual_seed(plan.round_seed(0))
        width = plan.hyperparameters["width"]
        network = new_network(plan.kind, plan.scenarios[0], width, plan.policy_class)
        self.network = network.to(plan.device)
        if not hasattr(network, "optimizer"):
            network.optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)

    def set_learning_rate(self, share: float) -> None:
        for group in self.network.optimizer.param_groups:
            group["lr"] = share * self.plan.hyperparameters["learning_rate"]

    def state(self) -> dict[str, Any]:
        parts = {"policy": self.network, "policy.optimizer": self.network.optimizer}
        return {"parameters": {name: one.state_dict() for name, one in parts.items()}}

    def restore(self, stored: dict[str, Any]) -> None:
        self.network.load_state_dict(stored["parameters"]["policy"])
        self.network.optimizer.load_state_dict(stored["parameters"]["policy.optimizer"])
