"""Episodes: the simulator, driven by drawn worlds. Every form and every evaluation runs on them."""

from aegis_gym.episodes.batch import Episodes, Listener, batches

__all__ = ["Episodes", "Listener", "batches"]
