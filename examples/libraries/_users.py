"""What the recipes for users who decide alone share: their arguments, budget and evaluation."""

import argparse
import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from aegis_agents import Agent, evaluate
from aegis_gym.multiagent import parallel_env


class Run(argparse.Namespace):
    """The arguments of one training run."""

    _started_s: float | None = None

    @property
    def training_seed(self) -> int:
        """It is far above the seeds of evaluation."""
        return 2_000_000 + 10_000 * self.seed

    def progress(self, steps: int) -> float:
        """The share of the budget that is spent after this many steps of one user."""
        self._started_s = self._started_s or time.process_time()
        if self.steps:
            return steps / self.steps
        return (time.process_time() - self._started_s) / self.seconds


def own_return(policy: Callable[..., Any], scenario: str, seed: int) -> float:
    """A plain loop over the PettingZoo form."""
    game = parallel_env(scenario, actions="discrete")
    seen, _ = game.reset(seed=seed)
    is_recurrent = "state" in inspect.signature(policy).parameters
    state = None
    while game.agents:
        views = np.stack([one["observation"] for one in seen.values()])
        masks = np.stack([one["action_mask"] for one in seen.values()]).astype(bool)
        if is_recurrent:
            actions, state = policy(views, masks, state)
        else:
            actions = policy(views, masks)
        seen, *_ = game.step(dict(zip(game.agents, actions, strict=True)))
    return game.metrics()["return"]


def main(train: Callable[[Run], Callable[..., Any]], reward: str = "difference") -> None:
    """`train` returns a function of the users' observations and their `action_masks`.

    If that function has a parameter `state`, it returns its next state too.
    """
    parser = argparse.ArgumentParser(formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("steps", nargs="?", type=int, help="user steps, in place of --seconds")
    parser.add_argument("--seconds", type=float, default=90, help="of one core's time")
    parser.add_argument("--scenario", default="paper", help="a preset or a file")
    parser.add_argument("--reward", default=reward, help="what each user learns from")
    parser.add_argument("--seed", type=int, default=0, help="it picks the training run")
    parser.add_argument("--first-seed", type=int, default=0, help="of the evaluation")
    parser.add_argument("--seeds", type=int, default=2, help="how many the evaluation has")
    parser.add_argument("--csv", help="a file for the evaluation's episodes")
    run = parser.parse_args(namespace=Run())
    torch.set_num_threads(1)
    torch.manual_seed(run.training_seed)
    policy = train(run)
    policies = {"aegis": "aegis", "mine": Agent(policy, per_user=True)}
    episodes = evaluate(policies, scenario=run.scenario, seeds=run.seeds, first_seed=run.first_seed)
    if run.csv:
        episodes.to_csv(run.csv, index=False)
    means = episodes.groupby("policy")["return"].mean()
    print(f"Gain over AEGIS: {means['mine'] / means['aegis'] - 1:+.1%}")
    print(episodes[["policy", "seed", "return"]].round(4).to_string())
    seeds = run.first_seed, run.first_seed + 1
    print("own loop:", *(round(own_return(policy, run.scenario, seed), 4) for seed in seeds))
