"""Train Tianshou's DQN behind its observation normaliser."""

import sys

import gymnasium as gym
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, VectorEnvNormObs
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from aegis_agents import Agent, evaluate

ID = "AegisEdgeTasks-v0"

if __name__ == "__main__":
    torch.manual_seed(0)
    env, envs = gym.make(ID), VectorEnvNormObs(DummyVectorEnv([lambda: gym.make(ID)] * 16))
    envs.seed(2_000_000)
    net = Net(state_shape=env.observation_space.shape, action_shape=37, hidden_sizes=[64, 64])
    policy = DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_training=0.15)
    optim = AdamOptimizerFactory(lr=5e-4)
    algorithm = DQN(policy=policy, optim=optim, gamma=0.9, target_update_freq=200)
    algorithm.run_training(
        OffPolicyTrainerParams(
            training_collector=Collector(
                algorithm, envs, VectorReplayBuffer(100_000, 16), exploration_noise=True
            ),
            max_epochs=1,
            epoch_num_steps=int(sys.argv[1]) if len(sys.argv) > 1 else 200_000,
            collection_step_num_env_steps=64,
            update_step_num_gradient_steps_per_sample=1 / 16,
            batch_size=256,
            show_progress=False,
        )
    )
    statistics = envs.get_obs_rms()

    def own_return(seed: int) -> float:
        test = VectorEnvNormObs(DummyVectorEnv([lambda: gym.make(ID)]), update_obs_rms=False)
        test.set_obs_rms(statistics)
        collector = Collector(algorithm, test)
        collector.reset(gym_reset_kwargs={"seed": seed})
        return float(collector.collect(n_episode=1).returns[0])

    mine = Agent(lambda seen: policy.compute_action(statistics.norm(seen)), env_id=ID)
    print(evaluate({"aegis": "aegis", "mine": mine}, seeds=2)[["policy", "seed", "return"]])
    print("own loop:", own_return(0), own_return(1))
