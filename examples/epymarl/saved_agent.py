"""Evaluate a network that EPyMARL has saved, beside the built-ins whose users decide alone."""

import argparse
import pickle
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from aegis_agents import Agent, evaluate
from aegis_gym.support.console import plain_messages

State = tuple[Tensor, Tensor]
"""For each user, the network's hidden state, and its last action as a one-hot row."""


class SavedNetwork(nn.Module):
    """EPyMARL's agent "rnn", which all users share. Its layers have the names that the file has."""

    def __init__(self, path: Path, obs_agent_id: bool, obs_last_action: bool) -> None:
        super().__init__()
        try:
            weights = torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError):
            raise ValueError(f"{path} is not a file of weights; give a run's agent.th") from None
        if "fc1.weight" not in weights:
            raise ValueError(
                f'{path} does not hold the agent "rnn", with one network for all users'
            )
        width, n_inputs = weights["fc1.weight"].shape
        use_rnn = "rnn.weight_hh" in weights
        self.fc1 = nn.Linear(n_inputs, width)
        self.rnn = nn.GRUCell(width, width) if use_rnn else nn.Linear(width, width)
        self.fc2 = nn.Linear(width, len(weights["fc2.bias"]))
        self.load_state_dict(weights)
        self.obs_agent_id = obs_agent_id
        self.obs_last_action = obs_last_action

    def _inputs(self, observations: np.ndarray, last_actions: Tensor) -> Tensor:
        parts = [torch.as_tensor(np.asarray(observations))]
        if self.obs_last_action:
            parts.append(last_actions)
        if self.obs_agent_id:
            parts.append(torch.eye(len(observations)))
        inputs = torch.cat(parts, dim=1)
        if inputs.shape[1] != self.fc1.in_features:
            raise ValueError(
                f"the network takes {self.fc1.in_features} inputs, but gets {inputs.shape[1]}; "
                "give the scenario, obs_agent_id and obs_last_action that it was trained with"
            )
        return inputs

    @torch.no_grad()
    def act(
        self, observations: np.ndarray, action_masks: np.ndarray, state: State | None = None
    ) -> tuple[np.ndarray, State]:
        """Each user takes its open action with the highest output."""
        n_users, n_actions = action_masks.shape
        at_start = torch.zeros(n_users, self.fc1.out_features), torch.zeros(n_users, n_actions)
        hidden, last_actions = state or at_start
        features = self.fc1(self._inputs(observations, last_actions)).relu()
        if isinstance(self.rnn, nn.GRUCell):
            hidden = self.rnn(features, hidden)
        else:
            hidden = self.rnn(features).relu()
        actions = np.where(action_masks, self.fc2(hidden).numpy(), -np.inf).argmax(axis=1)
        return actions, (hidden, torch.eye(n_actions)[actions])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="the agent.th of each training run")
    for name in ("--obs-agent-id", "--obs-last-action"):
        parser.add_argument(
            name, action=argparse.BooleanOptionalAction, required=True, help="as in its config"
        )
    parser.add_argument("--scenario", default="paper", help="a preset or a file")
    parser.add_argument("--seeds", type=int, default=30, help="how many the evaluation has")
    parser.add_argument("--out", default="results/epymarl", help="the result folder")
    args = parser.parse_args()
    with plain_messages("Finished episodes are kept; the same command goes on from them."):
        runs = [
            Agent(SavedNetwork(path, args.obs_agent_id, args.obs_last_action).act, per_user=True)
            for path in args.files
        ]
        policies = {"aegis": "aegis", "posted-prices": "posted-prices", "mine": runs}
        episodes = evaluate(policies, scenario=args.scenario, seeds=args.seeds, out=args.out)
        print(episodes.groupby("policy")["return"].mean())


if __name__ == "__main__":
    main()
