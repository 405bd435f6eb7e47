# Copy this file to EPyMARL's src/config/envs/.
env: "aegis"

env_args:
  key: "paper"  # A preset, or a scenario file.
  reward: "difference"  # What each user learns from, with common_reward=False.

save_model: True
test_nepisode: 30
test_interval: 50000
log_interval: 50000
runner_log_interval: 10000
learner_log_interval: 10000
t_max: 1000000
