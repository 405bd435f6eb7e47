"""Choose between a frame, a window and text."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from aegis_gym.episodes import Episodes
from aegis_gym.rendering.scene import as_text, scene_of
from aegis_gym.support.extras import import_extra

RENDER_MODES = ("human", "rgb_array", "ansi")
RENDER_FPS = 8


class Viewer:
    """Renders in one mode. A copy or a pickle starts with no figure and no window."""

    def __init__(self, mode: str | None, modes: Sequence[str] = RENDER_MODES) -> None:
        if mode is not None and mode not in modes:
            raise ValueError(f"render_mode must be one of {', '.join(modes)} or None, got {mode!r}")
        self.mode = mode
        self._painter: Any = None
        self._clock: Any = None
        self._dismissed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Viewer, (self.mode,)

    def render(self, episodes: Episodes, env: int) -> Any:
        if self.mode is None:
            gym.logger.warn('to render, pass a mode: gym.make(..., render_mode="rgb_array")')
        if self.mode is None or self._dismissed:
            return None
        scene = scene_of(episodes, env)
        if self.mode == "ansi":
            return as_text(scene)
        if self._painter is None or self._painter.scenario is not episodes.scenario:
            from aegis_gym.rendering.frame import Painter

            self._painter = Painter(episodes.scenario)
        frame = self._painter.paint(scene)
        if self.mode == "rgb_array":
            return frame
        self._show(frame)
        return None

    def _show(self, frame: Any) -> None:
        pygame = import_extra("pygame", "render")
        if self._clock is None or pygame.display.get_surface() is None:
            pygame.display.init()
            pygame.display.set_mode(frame.shape[1::-1])
            pygame.display.set_caption("aegis-gym")
            self._clock = pygame.time.Clock()
        pygame.display.get_surface().blit(
            pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0)
        )
        pygame.display.flip()
        self._clock.tick(RENDER_FPS)
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self._dismissed = True
            self.close()

    def close(self) -> None:
        if self._clock is not None:
            import_extra("pygame", "render").display.quit()
        self._painter = self._clock = None
