"""The implementation of an env's `render`, for each render mode."""

from collections.abc import Mapping
from typing import Any

from traffic_gym.core.errors import require_extra
from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.trace import headline_label

RENDER_MODES = ("rgb_array", "ansi", "human")
RENDER_FPS = 15


class Viewer:
    """Renders one road. Pillow and pygame are imported only when they are first needed."""

    def __init__(self, mode: str | None) -> None:
        if mode == "human":
            require_extra("window", "render_mode='human'", "pygame")
        self._mode = mode
        self._window: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_window": None}

    def show(
        self, scenery: Scenery, cars: Cars, info: Mapping[str, float], step: int, headline: str
    ) -> Any:
        from traffic_gym.render import frames, text

        caption = text.caption(step, headline_label(headline), info[headline])
        caption += text.beside_fuel(scenery, headline, info["flow"])
        if self._mode == "ansi":
            for entrance in scenery.entrances:
                caption += f"   {entrance.queue.replace('_', ' ')} {info[entrance.queue]:.0f}"
            return text.draw(scenery, cars, caption)
        frame = frames.draw(scenery, cars, info, caption)
        if self._mode == "rgb_array":
            return frame
        if self._window is None:
            from traffic_gym.render.window import Window

            self._window = Window(RENDER_FPS)
        return self._window.show(frame)

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None
