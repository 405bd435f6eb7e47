"""Pictures of an episode. Drawing libraries are imported only to draw."""

from aegis_gym.rendering.viewer import RENDER_FPS, RENDER_MODES, Viewer

__all__ = ["RENDER_FPS", "RENDER_MODES", "Viewer"]
