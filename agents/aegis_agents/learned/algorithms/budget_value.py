"""Fit the value of budget for `lookahead`. Unlike a policy, this reads whole training worlds."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from aegis_agents.bounds.relaxation import COARSE, Relaxation
from aegis_agents.learned.algorithms.supervised import fit
from aegis_agents.learned.training.plan import varied_scenarios
from aegis_agents.learned.training.rounds import Rounds, TorchLearner
from aegis_agents.policy import KEEPS_BUDGET
from aegis_agents.schedulers.lookahead.belief import BeliefTracker
from aegis_agents.schedulers.lookahead.policy import KNOTS
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

_PRICE_STEPS = 14
_EXAMPLES_FROM_A_WORLD = 3000


def examples_of(scenario: Scenario, seed: int) -> tuple[Array, Array]:
    """What `BeliefTracker` sees of users with a task, and the slopes of their later value."""
    relaxed, tracker = Relaxation(scenario, seed).seek_prices(_PRICE_STEPS), BeliefTracker(scenario)
    episodes, knots = relaxed.episodes, np.rint(KNOTS * (COARSE - 1)).astype(int)
    users = range(scenario.n_users)
    values = np.stack([relaxed.budget_values(user)[1:, knots] for user in users], axis=1)
    slopes = np.diff(values) / np.diff(KNOTS) / episodes.worlds.weight[0, :, None]
    episodes.simulator.restart([0])
    observations, memory, features = episodes.observe(), np.zeros((1, tracker.memory_size)), []
    for _slot in range(scenario.n_slots):
        features.append(tracker.update(observations, memory).features[0])
        observations = episodes.reject_all().observation
    tasks = np.argwhere(episodes.worlds.active[0, :-1])
    kept = tuple(np.random.default_rng(seed).permutation(tasks)[:_EXAMPLES_FROM_A_WORLD].T)
    return np.array(features)[kept], slopes[kept].astype(np.float32)


class BudgetValueRegression(TorchLearner):
    """A step is one slot of a training world. It has one round, so a resumed run starts anew."""

    def _examples(self, world: int) -> tuple[Array, Array]:
        plan, seed = self.plan, self.plan.round_seed(0) + world
        scenario = plan.scenarios[world % len(plan.scenarios)]
        if plan.varied:  # The features are ratios, and small cells give more worlds for the time.
            fixed = [{"n_users": 10 + seed % 36} | one for one in plan.varied]
            (scenario,) = varied_scenarios([seed], fixed)
        return examples_of(scenario.replace(**KEEPS_BUDGET), seed)

    def _fit(self, features: Tensor, slopes: Tensor, rounds: Rounds) -> None:
        def loss_of(picked: Tensor) -> Tensor:
            """It is least at the mean, as the square is, but a few steep slopes rule it less."""
            guess = self.network(features[picked]) + 1e-3
            return (guess - slopes[picked] * guess.log()).mean()

        sizes = self.plan.hyperparameters["n_epochs"], self.plan.hyperparameters["batch_size"]
        self.set_learning_rate(1)
        fit(
            self.network.optimizer, loss_of, len(features), *sizes, partial(rounds.show, self.steps)
        )

    def learn(self, rounds: Rounds) -> None:
        plan, slots = self.plan, self.plan.scenarios[0].n_slots
        rounds.end_if_due(self, between_episodes=True)
        examples = []
        for world in range(-(-plan.steps // slots)):
            examples.append(self._examples(world))
            rounds.show(len(examples) * slots)
        self.steps = len(examples) * slots
        torch.manual_seed(plan.round_seed(self.steps))
        columns = (np.concatenate(one) for one in zip(*examples, strict=True))
        features, slopes = (torch.from_numpy(one).to(plan.device) for one in columns)
        self._fit(features, slopes, rounds)
        rounds.end(self)
