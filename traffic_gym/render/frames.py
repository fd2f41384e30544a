"""A road as an RGB array: one periodic lane as a circle, any other road as strips."""

import math
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from traffic_gym.core.arrays import Array
from traffic_gym.render import palette
from traffic_gym.tasks.snapshot import Cars, Scenery

_ZOOM = 2  # Drawn larger and then reduced, for smooth edges.
_MARGIN, _TOP, _BOTTOM = 16, 48, 32
_MOST_CARS = 4000  # More than this cannot be told apart.
Points = list[tuple[float, float]]


class _Circle:
    """Traffic runs clockwise from the top."""

    size = (320, 368)
    lane_width = 16

    def __init__(self, cells: int) -> None:
        self.cells = self.row_cells = cells
        self._radius = self.size[0] / 2 - _MARGIN - self.lane_width
        self.pixels_a_cell = 2 * math.pi * self._radius / cells

    def point(self, row: int, cell: float, across: float) -> tuple[float, float]:
        angle, radius = 2 * math.pi * cell / self.cells, self._radius + across
        centre = self.size[0] / 2, (_TOP + self.size[1] - _BOTTOM) / 2
        return centre[0] + radius * math.sin(angle), centre[1] - radius * math.cos(angle)


class _Strips:
    """Traffic runs left to right, and goes on in the strip below."""

    lane_width = 14
    _ROWS = 4

    def __init__(self, cells: int, lanes: int) -> None:
        self._pitch = self.lane_width * lanes + 22
        height = _TOP + self._ROWS * self._pitch + _BOTTOM
        self.size = (640, height + -height % 16)  # Video codecs like multiples of 16.
        self.cells, self.row_cells = cells, -(-cells // self._ROWS)
        self.pixels_a_cell = (self.size[0] - 2 * _MARGIN) / self.row_cells

    def point(self, row: int, cell: float, across: float) -> tuple[float, float]:
        return _MARGIN + cell * self.pixels_a_cell, _TOP + (row + 0.5) * self._pitch - across


def _layout(scenery: Scenery, cells: int) -> _Circle | _Strips:
    circular = scenery.periodic and scenery.lanes == 1
    return _Circle(cells) if circular else _Strips(cells, scenery.lanes)


def frame_size(scenery: Scenery) -> tuple[int, int]:
    """Width and height. They do not depend on how many cells are shown."""
    return _layout(scenery, 1).size


def _patch(
    layout: _Circle | _Strips, first: float, last: float, across: float, width: float
) -> Points:
    """The outline of a piece of road that lies within one row."""
    row = int((first + last) / 2 // layout.row_cells)
    pieces = 1 + int((last - first) * layout.pixels_a_cell / 6)
    cells = [
        first - row * layout.row_cells + (last - first) * i / pieces for i in range(pieces + 1)
    ]
    outline = [layout.point(row, cell, across + width / 2) for cell in cells]
    outline += [layout.point(row, cell, across - width / 2) for cell in reversed(cells)]
    return [(x * _ZOOM, y * _ZOOM) for x, y in outline]


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _ZOOM)


def _write(pen: ImageDraw.ImageDraw, x: float, y: float, text: str, size: int) -> float:
    """Write at a vertical centre, and return where the text ends."""
    pen.text((x * _ZOOM, y * _ZOOM), text, palette.INK, _font(size), anchor="lm")
    return x + pen.textlength(text, _font(size)) / _ZOOM


def _draw_key(pen: ImageDraw.ImageDraw, scenery: Scenery, y: float) -> None:
    def box(x: float, length: float, **style: Any) -> float:
        pen.rectangle([v * _ZOOM for v in (x, y - 4, x + length, y + 4)], **style)
        return x + length

    x = _write(pen, _MARGIN, y, "0 ", 11)
    for colour in palette.speed_colours(np.linspace(0, 1, 6)):
        x = box(x, 8, fill=colour)
    x = _write(pen, x, y, f" {scenery.top_speed:g} {scenery.speed_unit}", 11)
    x = _write(pen, box(x + 10, 8, outline=palette.CONTROLLED, width=4), y, " controlled", 11)
    if scenery.noisy_cells:
        _write(pen, box(x + 10, 12, fill=palette.NOISY), y, " noisy", 11)


def draw(scenery: Scenery, cars: Cars, caption: str, title: str = "") -> Array:
    first, cells = scenery.stretch(cars)
    layout = _layout(scenery, cells)
    image = Image.new("RGB", (layout.size[0] * _ZOOM, layout.size[1] * _ZOOM), "white")
    pen, lane_width = ImageDraw.Draw(image), layout.lane_width
    for start in range(0, cells, layout.row_cells):
        end = min(start + layout.row_cells, cells)
        pen.polygon(_patch(layout, start, end, 0, lane_width * scenery.lanes), palette.ROAD)
    if scenery.noisy_cells:
        section = _patch(layout, cells - scenery.noisy_cells, cells, 0, lane_width * 1.8)
        pen.polygon(section, palette.NOISY)

    shown = np.arange(0, len(cars.id), len(cars.id) // _MOST_CARS + 1)
    shown = np.union1d(shown, np.flatnonzero(cars.controlled)[:_MOST_CARS])
    shown = shown[np.argsort(cars.controlled[shown], kind="stable")]
    half = max(0.44 * scenery.car_cells, 1 / layout.pixels_a_cell)
    rim = 1.5 / layout.pixels_a_cell
    colours = palette.speed_colours(cars.speed[shown] / scenery.top_speed)
    for car, colour in zip(shown, colours, strict=True):
        middle = float(cars.position[car] - first + 0.5)
        across = (cars.lane[car] - (scenery.lanes - 1) / 2) * lane_width
        if cars.controlled[car]:
            height = lane_width + (8 if scenery.lanes == 1 else 1)
            marker = _patch(layout, middle - half - rim, middle + half + rim, across, height)
            pen.polygon(marker, palette.CONTROLLED)
        pen.polygon(_patch(layout, middle - half, middle + half, across, lane_width - 5), colour)

    _write(pen, _MARGIN, 16, title or caption, 15)
    _write(pen, _MARGIN, 36, caption if title else "", 13)
    _draw_key(pen, scenery, layout.size[1] - _BOTTOM / 2)
    return np.array(image.reduce(_ZOOM))
