"""Build each kind's network, and put a policy around it."""

from typing import Any

import numpy as np
import stable_baselines3
import torch
from gymnasium.spaces import Box, MultiDiscrete
from torch import nn

from aegis_agents.learned.kinds import Kind
from aegis_agents.learned.networks.alone import PlaceNetwork, PlacePolicy
from aegis_agents.learned.networks.equivariant import EquivariantPolicy
from aegis_agents.learned.networks.options import OptionPolicy, layers
from aegis_agents.learned.storage.agent_folder import StoredAgent
from aegis_agents.learned.views.general_rows import GeneralRowView
from aegis_agents.learned.views.market import MarketView
from aegis_agents.learned.views.own_rows import OwnRows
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
from aegis_gym.forms import user_form_for
from aegis_gym.forms.slots.interfaces import Interface
from aegis_gym.forms.tasks.describing import answer_queues, open_queues
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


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
    """A network of a task form that decides whole slots, as that form would ask it."""

    def __init__(self, network: Any, form: Any, sees_market: bool) -> None:
        super().__init__(form.scenario)
        self.network, self.form, self.has_task_network = network, form, not sees_market
        self._market = MarketView(form) if sees_market else None

    @torch.no_grad()
    def _actions(self, views: Array, deterministic: bool) -> Array:
        network = self.network
        if not deterministic or isinstance(network.action_space, Box):
            return network.predict(views, deterministic=deterministic)[0]
        # `predict` would take up to five times as long, and this is called for every task.
        seen = torch.from_numpy(views).to(network.device)
        if isinstance(network.action_space, MultiDiscrete):
            return network._predict(seen, deterministic=True).cpu().numpy()
        if hasattr(network, "q_net"):
            return network.q_net.q_net(seen).argmax(1).cpu().numpy()
        return network.action_net(network.mlp_extractor.forward_actor(seen)).argmax(1).cpu().numpy()

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        form, size = self.form, len(observations)
        queue, constants = form.blank_queue(size), form.options.constants
        views = np.empty((size, *form.observation_space.shape), np.float32)
        actions = np.zeros((size, *form.action_space.shape), form.action_space.dtype)
        form.options.refresh_parts()
        open_queues(constants, form.safest, observations, queue, views)
        while (waiting := np.flatnonzero(queue.waiting)).size:
            seen = self._market.observe(views, observations, queue) if self._market else views
            actions[waiting] = self._actions(seen[waiting], deterministic)
            requests = form.requests(actions, (size,), queue)
            answer_queues(constants, observations, queue, requests, views)
        self.asked = queue.asked
        # In float32, shares that fill a capacity could be rounded up beyond it.
        return self.actions.encode(queue.granted, exactly=constants.continuous)


def view_of(kind: Kind, scenario: Scenario) -> Any:
    """What makes the inputs of the kind's network."""
    if kind.decides_alone:
        return OwnRows(user_form_for(scenario)(scenario).choices)
    if kind.task_form:
        form: Any = kind.task_form(scenario)
        return MarketView(form) if kind.from_expert else form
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
    if kind.decides_alone:
        return PlaceNetwork(width or 0, **options)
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
    if kind.decides_alone:
        return PlacePolicy(network, scenario)
    if kind.task_form:
        return TaskPolicy(network, kind.task_form(scenario), kind.from_expert)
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
