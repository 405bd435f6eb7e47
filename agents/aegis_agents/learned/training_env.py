"""One `VecEnv` over several scenarios, each seen through an agent's interface."""

import math
from collections.abc import Sequence

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from aegis_agents.learned.vec_env import AegisVecEnv, BatchVecEnv
from aegis_gym.encoding.interfaces import Interface
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array


class TrainingEnv(BatchVecEnv):
    """For each interface, `worlds_each` worlds that are each played by `copies` environments.

    The spaces are those of the interface with the most users; smaller observations are padded with
    zeros. The reward, less `cost_weight` times the admitted risk, is scaled to near 1 at 40 users.
    """

    def __init__(
        self, interfaces: Sequence[Interface], worlds_each: int, copies: int, cost_weight: float
    ) -> None:
        envs_each, self._copies = worlds_each * copies, copies
        self._groups = [
            (
                AegisVecEnv(envs_each, scenario=interface.scenario),
                interface,
                slice(k * envs_each, (k + 1) * envs_each),
            )
            for k, interface in enumerate(interfaces)
        ]
        self._cost_weight = cost_weight
        self._raw: list[Array] = []
        self.batch = self._groups[0][0].batch
        widest = max(interfaces, key=lambda interface: interface.scenario.n_users)
        super().__init__(envs_each * len(interfaces), widest.observation_space, widest.action_space)

    def _observe(self, interface: Interface, raw: Array) -> Array:
        seen = interface.observe(raw)
        padded = np.zeros((len(raw), *(self.observation_space.shape or ())), np.float32)
        padded[:, : seen.shape[1]] = seen
        return padded

    def _observations(self) -> Array:
        pairs = zip(self._groups, self._raw, strict=True)
        return np.concatenate([self._observe(interface, raw) for (_, interface, _), raw in pairs])

    def reset(self) -> Array:
        for env, _, rows in self._groups:
            if (seed := self._seeds[rows.start]) is not None:
                if seed < FIRST_TRAINING_SEED:
                    raise ValueError(f"seed {seed} is an evaluation seed; training may not use it")
                env._seeds = [seed + k // self._copies for k in range(env.num_envs)]
        self._reset_seeds()
        self._raw = [env.reset() for env, _, _ in self._groups]
        return self._observations()

    def step_wait(self) -> VecEnvStepReturn:
        rewards, dones = np.empty(self.num_envs, np.float32), np.empty(self.num_envs, bool)
        all_infos = []
        for k, (env, interface, rows) in enumerate(self._groups):
            actions = self._actions[rows]
            if shape := interface.action_space.shape:
                actions = actions[:, : shape[0]]
            raw, reward, dones[rows], infos = env.step(interface.act(actions, self._raw[k]))
            assert isinstance(raw, np.ndarray)
            self._raw[k] = raw
            penalty = self._cost_weight * np.array([info["cost"] for info in infos])
            rewards[rows] = (reward - penalty) / (10 * math.sqrt(interface.scenario.n_users / 40))
            for info in infos:
                if (last := info.get("terminal_observation")) is not None:
                    info["terminal_observation"] = self._observe(interface, last[None])[0]
            all_infos += infos
        return self._observations(), rewards, dones, all_infos
