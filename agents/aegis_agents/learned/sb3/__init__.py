"""The link to Stable-Baselines3: our `VecEnv`."""
