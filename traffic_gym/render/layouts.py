"""Layouts, whose `point` maps a cell and an offset `across` (to the driver's left) to pixels."""

import math

from traffic_gym.engine.task.cars import Scenery

MARGIN, TOP, BOTTOM = 16, 48, 32  # Pixels: at the sides, for the title, and for the legend.
QUEUE_ROOM = 96  # Pixels left of an open road, for the cars that wait to enter.


class _Circle:
    """A periodic road of one lane. Traffic runs clockwise from the top."""

    size = (320, 368)
    lane_width = 16

    def __init__(self, cells: float) -> None:
        self.cells = cells
        self._radius = self.size[0] / 2 - MARGIN - self.lane_width
        self.pixels_per_cell = 2 * math.pi * self._radius / cells

    def point(self, cell: float, across: float) -> tuple[float, float]:
        angle, radius = 2 * math.pi * cell / self.cells, self._radius + across
        centre = self.size[0] / 2, (TOP + self.size[1] - BOTTOM) / 2
        return centre[0] + radius * math.sin(angle), centre[1] - radius * math.cos(angle)


class _Oval:
    """Several periodic lanes. Traffic runs clockwise, so the left lane is the outer one."""

    size = (960, 336)
    lane_width = 14

    def __init__(self, cells: float, lanes: int) -> None:
        self.cells = cells
        inset = self.lane_width * lanes / 2 + 4
        self._radius = (self.size[1] - TOP - BOTTOM) / 2 - inset
        self._straight = self.size[0] - 2 * (MARGIN + inset + self._radius)
        self.pixels_per_cell = 2 * (self._straight + math.pi * self._radius) / cells

    def point(self, cell: float, across: float) -> tuple[float, float]:
        perimeter = self.cells * self.pixels_per_cell
        half, along = divmod(cell % self.cells * self.pixels_per_cell, perimeter / 2)
        angle, radius = max(along - self._straight, 0) / self._radius, self._radius + across
        x = min(along, self._straight) - self._straight / 2 + radius * math.sin(angle)
        y, turned = -radius * math.cos(angle), -1 if half else 1
        return self.size[0] / 2 + turned * x, (TOP + self.size[1] - BOTTOM) / 2 + turned * y


class _Strip:
    """An open road. Traffic runs left to right."""

    lane_width = 14

    def __init__(self, cells: float, scenery: Scenery) -> None:
        height = TOP + self.lane_width * scenery.lanes + 84 + BOTTOM
        self.size = (1120, height + -height % 16)  # Video codecs like multiples of 16.
        self.cells, self._left = cells, MARGIN + QUEUE_ROOM * bool(scenery.entrances)
        self.pixels_per_cell = (self.size[0] - MARGIN - self._left) / cells

    def point(self, cell: float, across: float) -> tuple[float, float]:
        centre = (self.size[1] + TOP - BOTTOM) / 2 - 12
        return self._left + cell * self.pixels_per_cell, centre - across


Layout = _Circle | _Oval | _Strip


def layout_of(scenery: Scenery, cells: float) -> Layout:
    if not scenery.periodic:
        return _Strip(cells, scenery)
    return _Circle(cells) if scenery.lanes == 1 else _Oval(cells, scenery.lanes)


def frame_size(scenery: Scenery) -> tuple[int, int]:
    """Return a frame's width and height, which do not depend on how many cells are shown."""
    return layout_of(scenery, 1).size
