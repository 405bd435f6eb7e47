"""Build each kind's network, and put a policy around it."""

from typing import Any

import numpy as np
import stable_baselines3
import torch
from torch import nn

from aegis_agents.learned.kinds import Kind
from aegis_agents.learned.networks.equivariant import EquivariantPolicy
from aegis_agents.learned.networks.options import OptionPolicy, layers
from aegis_agents.learned.storage.agent_folder import StoredAgent
from aegis_agents.learned.views.general_rows import GeneralRowView
from aegis_agents.learned.views.market import MarketView
from aegis_agents.learned.views.user_rows import RowView
from aegis_agents.policy import (
    BUDGET_RULE_FIELDS,
    EPISODE_FIELDS,
    NOISE_FIELDS,
    WORLD_FIELDS,
    Policy,
)
from aegis_agents.schedulers.lookahead.belief import FEATURES
from aegis_agents.schedulers.lookahead.policy import KNOTS, Lookahead
from aegis_gym.encoding.interfaces import Interface
from aegis_gym.encoding.tasks.coding import TaskCoding
from aegis_gym.encoding.tasks.features import answer_queues, open_queues
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.support.packing import packed


class NetworkPolicy(Policy):
    """A network behind its interface."""

    def __init__(self, network: Any, interface: Interface) -> None:
        super().__init__(interface.scenario)
        self._network, self._interface = network, interface
        if not isinstance(interface, GeneralRowView):
            self.unread_fields = (
                *EPISODE_FIELDS,
                *WORLD_FIELDS,
                *NOISE_FIELDS,
                *BUDGET_RULE_FIELDS,
            )

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        seen = self._interface.observe(observations)
        actions, _ = self._network.predict(seen, deterministic=deterministic)
        return self._interface.act(actions, observations)


class TaskPolicy(Policy):
    """A network of the task-by-task form that decides whole slots, as that form would ask it."""

    def __init__(self, network: Any, coding: TaskCoding, sees_market: bool) -> None:
        super().__init__(coding.scenario)
        self.network, self.coding, self.has_task_network = network, coding, not sees_market
        self._market = MarketView(coding) if sees_market else None

    @torch.no_grad()
    def _actions(self, views: Array, deterministic: bool) -> Array:
        network = self.network
        if not deterministic or self.coding.actions == "box":
            return network.predict(views, deterministic=deterministic)[0]
        # `predict` would take up to five times as long, and this is called for every task.
        seen = torch.from_numpy(views).to(network.device)
        if self.coding.with_places:
            return network._predict(seen, deterministic=True).cpu().numpy()
        if hasattr(network, "q_net"):
            return network.q_net.q_net(seen).argmax(1).cpu().numpy()
        return network.action_net(network.mlp_extractor.forward_actor(seen)).argmax(1).cpu().numpy()

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        coding, size = self.coding, len(observations)
        queue, constants = packed(coding.blank_queue(size)), coding.options.constants
        views = np.empty((size, *coding.observation_space.shape), np.float32)
        open_queues(constants, coding.safest, observations, queue, views)
        entries = np.zeros((size, coding.options.exact_entries.shape[1]))
        while (asked := np.flatnonzero(queue.waiting)).size:
            seen = self._market.observe(views, observations, queue) if self._market else views
            entries[asked] = coding.entries(self._actions(seen[asked], deterministic), asked.shape)
            answer_queues(constants, observations, queue, entries, views)
        if coding.with_places:
            return queue.action.astype(np.int64)
        return queue.action if constants.continuous else queue.action.astype(np.float32)


def view_of(kind: Kind, scenario: Scenario) -> Any:
    """What has the spaces of the kind's network."""
    if kind.task_actions:
        coding = TaskCoding(scenario, kind.task_actions)
        return MarketView(coding) if kind.from_expert else coding
    return kind.interface(scenario)


def network_class_of(kind: Kind, width: int | None) -> tuple[Any, dict[str, Any]]:
    """For a kind that Stable-Baselines3 trains: its policy's class, and that class's keywords."""
    if kind.from_expert:
        return OptionPolicy, {"width": width}
    default = getattr(stable_baselines3, kind.algorithm).policy_aliases["MlpPolicy"]
    return default, {"net_arch": [width] * 2} if width else {}


def new_network(
    kind: Kind, scenario: Scenario, width: int | None, policy_class: Any = None, **options: Any
) -> Any:
    if kind.algorithm == "regression":
        return layers(FEATURES, width or 0, width or 0, len(KNOTS) - 1).append(nn.Softplus())
    view = view_of(kind, scenario)
    if isinstance(view, RowView):
        policy_class = policy_class or EquivariantPolicy
        options |= view.policy_kwargs() | {"width": width}
    else:
        policy_class, own_options = network_class_of(kind, width)
        options |= own_options
    return policy_class(view.observation_space, view.action_space, lambda _: 0.0, **options)


def arrays_of(network: nn.Module) -> dict[str, Array]:
    return {name: one.cpu().numpy().copy() for name, one in network.state_dict().items()}


def load_weights(network: nn.Module, agent: StoredAgent) -> None:
    try:
        network.load_state_dict({key: torch.tensor(one) for key, one in agent.arrays().items()})
    except RuntimeError:
        raise agent.damaged() from None


def policy_around(kind: Kind, network: Any, scenario: Scenario) -> Policy:
    if kind.algorithm == "regression":
        return Lookahead(scenario, arrays_of(network))
    if kind.task_actions:
        return TaskPolicy(network, TaskCoding(scenario, kind.task_actions), kind.from_expert)
    view = view_of(kind, scenario)
    if isinstance(view, RowView):
        network = network._for_levels(**view.policy_kwargs())
    return NetworkPolicy(network, view)


def _no_optimizer(*_: Any, **__: Any) -> None:
    """Running it needs none, and making the first one costs torch a second or more."""


def stored_policy(agent: StoredAgent, scenario: Scenario, policy_class: Any = None) -> Policy:
    kind = agent.network_kind
    with torch.random.fork_rng(devices=[]):
        network = new_network(
            kind, scenario, agent.width, policy_class, optimizer_class=_no_optimizer
        )
    load_weights(network, agent)
    return policy_around(kind, network, scenario)
