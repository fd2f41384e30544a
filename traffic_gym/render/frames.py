"""Drawing a road as an RGB array: a periodic road as a loop, an open road as a strip."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import Cars, Entrance, Scenery
from traffic_gym.render import palette
from traffic_gym.render.layouts import BOTTOM, MARGIN, QUEUE_ROOM, Layout, layout_of

_ZOOM = 2  # Drawn larger and then reduced, for smooth edges.
_QUEUED_CAR_PIXELS = 4
_MAX_CARS = 4000  # More than this cannot be told apart.
_LINE_PIXELS = 20  # The height of a line of a heading.
Points = list[tuple[float, float]]
SpeedRange = tuple[float, float]  # The speeds at the two ends of the colour scale.


def _patch(layout: Layout, first: float, last: float, across: float, width: float) -> Points:
    """Return the outline of the road between two cells, centred `across` pixels to the left."""
    cells = np.linspace(first, last, 2 + int((last - first) * layout.pixels_per_cell / 6)).tolist()
    outline = [layout.point(cell, across + width / 2) for cell in cells]
    outline += [layout.point(cell, across - width / 2) for cell in reversed(cells)]
    return [(x * _ZOOM, y * _ZOOM) for x, y in outline]


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _ZOOM)


def _write(pen: ImageDraw.ImageDraw, x: float, y: float, text: str, size: int) -> float:
    """Write text centred vertically on `y`, and return the x at which it ends."""
    pen.text((x * _ZOOM, y * _ZOOM), text, palette.INK, _font(size), anchor="lm")
    return x + pen.textlength(text, _font(size)) / _ZOOM


def _write_line(pen: ImageDraw.ImageDraw, y: float, text: str, size: int, width: int) -> None:
    """Write a line of a picture that is `width` pixels wide, in smaller type if it is too long."""
    room = (width - 1.5 * MARGIN) * _ZOOM
    fitting = int(size * room / max(pen.textlength(text, _font(size)), room))
    _write(pen, MARGIN, y, text, max(fitting, 8))


def _draw_legend(pen: ImageDraw.ImageDraw, scenery: Scenery, speeds: SpeedRange, y: float) -> None:
    def box(x: float, length: float, **style: Any) -> float:
        pen.rectangle([v * _ZOOM for v in (x, y - 4, x + length, y + 4)], **style)
        return x + length

    x = _write(pen, MARGIN, y, f"{speeds[0]:.3g} ", 11)
    for colour in palette.speed_colours(np.linspace(0, 1, 6)):
        x = box(x, 8, fill=colour)
    x = _write(pen, x, y, f" {speeds[1]:.3g} {scenery.speed_unit}", 11)
    x = _write(pen, box(x + 10, 8, outline=palette.CONTROLLED, width=4), y, " controlled", 11)
    if scenery.noisy_cells:
        _write(pen, box(x + 10, 12, fill=palette.NOISY), y, " noisy", 11)


def _line(pen: ImageDraw.ImageDraw, points: Points, colour: str, width: float) -> None:
    pen.line([(x * _ZOOM, y * _ZOOM) for x, y in points], colour, round(width * _ZOOM), "curve")


def _draw_direction(pen: ImageDraw.ImageDraw, layout: Layout, scenery: Scenery) -> None:
    """Draw the road's direction arrows and lane markings."""
    pixel, half = 1 / layout.pixels_per_cell, layout.lane_width * scenery.lanes / 2
    across = -half - 14 if scenery.periodic else half + 10
    for share in (0.2, 0.7) if scenery.periodic else (0.02,):
        tail = share * layout.cells
        tip, barb = tail + 40 * pixel, tail + 32 * pixel
        shaft = [layout.point(cell, across) for cell in np.linspace(tail, tip, 6)]
        _line(pen, shaft, palette.INK, 1.5)
        head = (barb, across - 4), (tip, across), (barb, across + 4)
        _line(pen, [layout.point(*place) for place in head], palette.INK, 1.5)
    for lane in range(1, scenery.lanes):
        across = lane * layout.lane_width - half
        for cell in np.arange(0, layout.cells - 8 * pixel, 16 * pixel):
            dash = [layout.point(end, across) for end in (cell, cell + 8 * pixel)]
            _line(pen, dash, "white", 1.5)


def _draw_scale(pen: ImageDraw.ImageDraw, layout: Layout, scenery: Scenery) -> None:
    """Draw a scale bar under an endless road, whose view follows the cars."""
    metres = 10 ** math.floor(math.log10(layout.cells * scenery.cell_metres / 3))
    across = -layout.lane_width * scenery.lanes / 2 - 16
    ends = [layout.point(cell, across) for cell in (0, metres / scenery.cell_metres)]
    _line(pen, ends, palette.INK, 1.5)
    _write(pen, *ends[1], f"  {metres:,} m. The view moves with the front car.", 11)


def _draw_entrance(
    pen: ImageDraw.ImageDraw, layout: Layout, entrance: Entrance, waiting: int
) -> None:
    """Draw an entrance, as many of its queued cars as fit, and the queue's length."""
    lane, pixel = layout.lane_width, 1 / layout.pixels_per_cell
    first, across = entrance.first_cell, -2 * lane if entrance.cells else 0
    head = first - (24 if entrance.cells else 4) * pixel
    tail = head - (QUEUE_ROOM - 4) * pixel
    path = [(tail, across), (head, across)]
    path += [(first, -lane), (first + entrance.cells, -lane)] * bool(entrance.cells)
    _line(pen, [layout.point(*place) for place in path], palette.RAMP, lane)
    for car in range(min(waiting, QUEUE_ROOM // _QUEUED_CAR_PIXELS - 2)):
        cell = head - (car + 1) * _QUEUED_CAR_PIXELS * pixel
        ends = [layout.point(cell, across + side * (lane - 5) / 2) for side in (-1, 1)]
        _line(pen, ends, palette.WAITING, _QUEUED_CAR_PIXELS - 1)
    x, y = layout.point(tail, across - lane - 3)
    _write(pen, x, y, f"{'ramp' if entrance.cells else 'entrance'} queue: {waiting}", 11)


def _draw_cars(
    pen: ImageDraw.ImageDraw,
    layout: Layout,
    scenery: Scenery,
    cars: Cars,
    shown: Array,
    first: int,
    speeds: SpeedRange,
) -> None:
    lane_width, lengths = layout.lane_width, cars.lengths(scenery)
    rim = 1.5 / layout.pixels_per_cell  # How far a controlled car's marker sticks out, in cells.
    colours = palette.speed_colours((cars.speed[shown] - speeds[0]) / (speeds[1] - speeds[0]))
    for car, colour in zip(shown, colours, strict=True):
        middle = float(cars.position[car] - first + 1 - lengths[car] / 2)
        half = max(0.44 * lengths[car], 1 / layout.pixels_per_cell)
        across = (cars.lane[car] - (scenery.lanes - 1) / 2) * lane_width
        if cars.controlled[car]:
            height = lane_width + (8 if scenery.lanes == 1 else 1)
            marker = _patch(layout, middle - half - rim, middle + half + rim, across, height)
            pen.polygon(marker, palette.CONTROLLED)
        pen.polygon(_patch(layout, middle - half, middle + half, across, lane_width - 5), colour)


def draw(
    scenery: Scenery,
    cars: Cars,
    info: Mapping[str, float],
    caption: str,
    title: str = "",
    least_cells: float = 0,
    speeds: SpeedRange | None = None,
) -> Array:
    """Draw one frame. Lanes may be fractional. An endless road shows at least `least_cells`.

    The colours span `speeds`, or else all the speeds that the road allows.
    """
    speeds = speeds or (0, scenery.top_speed)
    first, cells = scenery.stretch(cars)
    if scenery.length is None and least_cells > cells:
        first, cells = round(first + cells - least_cells), least_cells
    layout = layout_of(scenery, cells)
    image = Image.new("RGB", (layout.size[0] * _ZOOM, layout.size[1] * _ZOOM), "white")
    pen, lane_width = ImageDraw.Draw(image), layout.lane_width
    every = len(cars.id) // _MAX_CARS + 1
    controlled = np.flatnonzero(cars.controlled)[:_MAX_CARS]
    shown = np.union1d(np.arange(0, len(cars.id), every), controlled)
    shown = shown[np.argsort(cars.controlled[shown], kind="stable")]
    caption += f"   1 in {every} cars drawn" * (every > 1)
    pen.polygon(_patch(layout, 0, cells, 0, lane_width * scenery.lanes), palette.ROAD)
    if scenery.noisy_cells:
        section = _patch(layout, cells - scenery.noisy_cells, cells, 0, lane_width * 1.8)
        pen.polygon(section, palette.NOISY)
    _draw_direction(pen, layout, scenery)
    if scenery.length is None:
        _draw_scale(pen, layout, scenery)
    for entrance in scenery.entrances:
        _draw_entrance(pen, layout, entrance, int(info[entrance.queue]))
    front = cars.position[shown] - first
    on_road = (front >= 0) & (front - cars.lengths(scenery)[shown] < cells)
    _draw_cars(pen, layout, scenery, cars, shown[on_road], first, speeds)

    _write_line(pen, 16, title or caption, 15, layout.size[0])
    _write_line(pen, 36, caption if title else "", 13, layout.size[0])
    _draw_legend(pen, scenery, speeds, layout.size[1] - BOTTOM / 2)
    return np.array(image.reduce(_ZOOM))


def draw_heading(lines: Sequence[str], width: int, height: int) -> Array:
    """Draw lines of text on a grey band. If the band is too low for them, they share one line."""
    if height < len(lines) * _LINE_PIXELS:
        lines = ["   |   ".join(lines)]
    image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), palette.ROAD)
    top = (height - (len(lines) - 1) * _LINE_PIXELS) / 2
    for index, line in enumerate(lines):
        _write_line(ImageDraw.Draw(image), top + index * _LINE_PIXELS, line, 13, width)
    return np.array(image.reduce(_ZOOM))
