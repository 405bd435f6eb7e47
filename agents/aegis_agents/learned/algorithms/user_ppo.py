"""PPO in which every user's decision has its own advantage and its own clipped ratio.

Stable-Baselines3 gives a step one advantage, so each user would learn from all users' luck.
"""

from typing import Any

import torch
from stable_baselines3.common.utils import explained_variance
from torch import Tensor

from aegis_agents.learned.algorithms.rollouts import (
    Decisions,
    Group,
    LoneGroup,
    PooledGroup,
    roll_out,
)
from aegis_agents.learned.kinds import ROLLOUT_SLOTS
from aegis_agents.learned.networks.building import view_of
from aegis_agents.learned.training.plan import affordable, varied_scenarios
from aegis_agents.learned.training.rounds import Rounds, TorchLearner


class UserPpo(TorchLearner):
    def _groups(self) -> list[Group]:
        """New episodes. They and the noise follow from the number of steps alone."""
        plan, first = self.plan, self.plan.round_seed(self.steps)
        torch.manual_seed(first)
        wanted = plan.hyperparameters["num_envs"] * -(-ROLLOUT_SLOTS // plan.scenarios[0].n_slots)
        worlds = max(1, affordable(wanted, plan.scenarios) // 2)
        scenarios = plan.scenarios
        if plan.varied:
            scenarios = varied_scenarios(range(first, first + worlds), plan.varied)
        each, views = (
            max(1, worlds // len(scenarios)),
            (view_of(plan.kind, one) for one in scenarios),
        )
        group: Any = LoneGroup if plan.kind.decides_alone else PooledGroup
        return [
            group(view, range(first + k * each, first + (k + 1) * each), plan.cost_weight)
            for k, view in enumerate(views)
        ]

    def _share(self) -> float:
        """Of the learning rate and the entropy's weight, by the steps before the rollout."""
        return 1 - self.plan.hyperparameters["decay"] * self.steps / self.plan.steps

    def _loss(
        self, batch: Decisions, picked: Tensor, emphasis: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, and what to log of it."""
        settings, policy = self.plan.hyperparameters, self.network
        cells, env = batch.cell[picked].unique_consecutive(return_inverse=True)
        counts = batch.group[picked].bincount(minlength=len(batch.bases)).tolist()
        given = batch.rows.index_select(0, picked), env, len(cells)
        bases = list(zip(batch.bases, counts, strict=True))
        log_probs = policy._row_log_probs(*given, bases=bases)
        log_prob = log_probs.gather(1, batch.choice[picked, None])[:, 0]
        ratio, clip = (log_prob - batch.log_prob[picked]).exp(), settings["clip_range"]
        advantage = batch.advantage[picked]
        gain = torch.min(advantage * ratio, advantage * ratio.clamp(1 - clip, 1 + clip))
        entropy = -(log_probs.exp() * log_probs).sum(1)
        error = (policy._row_values(*given, bases=bases) - batch.target[picked]) ** 2
        each = settings["vf_coef"] * error - gain - settings["ent_coef"] * self._share() * entropy
        loss = (each * emphasis[batch.group[picked]]).mean()
        with torch.no_grad():
            measured = {
                "train/loss": loss.detach(),
                "train/policy_gradient_loss": -gain.mean(),
                "train/value_loss": error.mean(),
                "train/entropy_loss": -entropy.mean(),
                "train/approx_kl": (ratio - 1 - (log_prob - batch.log_prob[picked])).mean(),
                "train/clip_fraction": ((ratio - 1).abs() > clip).float().mean(),
            }
        return loss, measured

    def _update(self, batch: Decisions) -> dict[str, float]:
        """The means over the minibatches, and how well the critic did before them."""
        settings, policy = self.plan.hyperparameters, self.network
        batch.advantage.div_(batch.advantage.square().mean().sqrt() + 1e-8)
        # A scenario with many users counts for more than one with few, but not in proportion.
        sizes = batch.group.bincount(minlength=len(batch.bases)).clamp(min=1).float()
        emphasis = sizes.rsqrt() * sizes.sum() / sizes.sqrt().sum()
        history = []
        for _epoch in range(settings["n_epochs"]):
            parts = torch.randperm(int(batch.cell[-1]) + 1) % settings["minibatches"]
            parts = parts.to(batch.cell.device)[batch.cell]
            for part in parts.unique():
                policy.optimizer.zero_grad()
                loss, measured = self._loss(batch, (parts == part).nonzero()[:, 0], emphasis)
                loss.backward()
                history.append(measured)
                torch.nn.utils.clip_grad_norm_(policy.parameters(), settings["max_grad_norm"])
                policy.optimizer.step()
        means = {
            name: torch.stack([one[name] for one in history]).mean().item() for name in history[0]
        }
        values, targets = batch.value.cpu().numpy(), batch.target.cpu().numpy()
        return means | {
            "train/explained_variance": explained_variance(values, targets),
            "train/learning_rate": policy.optimizer.param_groups[0]["lr"],
        }

    def learn(self, rounds: Rounds) -> None:
        plan, settings = self.plan, self.plan.hyperparameters
        discounts = settings["gamma"], settings["gae_lambda"]
        groups: list[Group] = []
        while self.steps < plan.steps:
            between_episodes = not groups or not groups[0].slots_left()
            rounds.end_if_due(self, between_episodes)
            groups = self._groups() if between_episodes else groups
            slots = min(ROLLOUT_SLOTS, groups[0].slots_left())
            self.network.train(False)
            batch = roll_out(self.network, groups, slots, discounts)
            self.set_learning_rate(self._share())
            self.network.train(True)
            measured = self._update(batch) if len(batch.rows) else None
            self.steps += slots * sum(group.episodes.num_envs for group in groups)
            if measured:
                rounds.log_update(self.steps, measured)
            rounds.show(self.steps)
        rounds.end(self)
