"""The window of render_mode="human"."""

import pygame

from traffic_gym.core.arrays import Array


class Window:
    def __init__(self, fps: int) -> None:
        pygame.display.init()
        pygame.display.set_caption("traffic_gym")
        self._fps = fps
        self._clock = pygame.time.Clock()
        self._dismissed = False

    def show(self, frame: Array) -> None:
        """Display a frame. Once the user has closed the window, the episode runs on without it."""
        if self._dismissed or not pygame.display.get_init():
            return
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self.close()
            return
        size = frame.shape[1], frame.shape[0]
        screen = pygame.display.get_surface()
        if screen is None or screen.get_size() != size:
            screen = pygame.display.set_mode(size)
        pygame.surfarray.blit_array(screen, frame.swapaxes(0, 1))
        pygame.display.flip()
        self._clock.tick(self._fps)

    def close(self) -> None:
        self._dismissed = True
        pygame.display.quit()
