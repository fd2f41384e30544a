"""Drawing a road as lines of ANSI text, and the captions of frames."""

import math

import numpy as np

from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.task.units import is_fuel
from traffic_gym.render.palette import speed_colours

_COLUMNS = 100
_MAX_CELLS = 2000


def caption(step: int, label: str, value: float) -> str:
    return f"step {step}   {label} {value:z.{2 if abs(value) < 100 else 0}f}"


def beside_fuel(scenery: Scenery, headline: str, flow: float) -> str:
    """Return the unit and flow that follow a caption about fuel, or else an empty string."""
    return f" g/km so far   flow {flow:.0f} veh/h" * is_fuel(headline, scenery)


def headline_text(value: float) -> str:
    if 0 < abs(value) < 0.01:
        return f"{value:.2g}"
    return f"{value:z.3f}" if abs(value) < 100 else f"{value:.0f}"


def draw(scenery: Scenery, cars: Cars, title: str) -> str:
    """Draw each car as a digit for its speed, and empty cells with random braking as ~.

    If speeds can exceed 9, a digit counts tens; on a road in metres, tenths of the top speed.
    """
    first, cells = scenery.stretch(cars)
    scale = max(math.ceil(cells / _MAX_CELLS), int(scenery.car_cells) * scenery.in_metres)
    columns = math.ceil(cells / scale)
    noisy_from = (cells - scenery.noisy_cells) / scale
    empty_lane = ["~" if column >= noisy_from else "." for column in range(columns)]
    lanes = [empty_lane.copy() for _ in range(scenery.lanes)]
    colours = speed_colours(cars.speed / scenery.top_speed)
    unit = scenery.top_speed / 10 if scenery.in_metres else 10 if scenery.top_speed > 9 else 1
    digits = np.minimum(cars.speed // unit, 9).astype(int)
    for car in np.lexsort((-cars.speed, cars.controlled)):  # Later cars cover earlier ones.
        style = ("1;7;" if cars.controlled[car] else "") + "38;2;{};{};{}".format(*colours[car])
        column = int((cars.position[car] - first) // scale)
        lanes[cars.lane[car]][column] = f"\x1b[{style}m{digits[car]}\x1b[0m"
    lines = [title]
    for start in range(0, columns, _COLUMNS):
        lines += ["".join(lane[start : start + _COLUMNS]) for lane in reversed(lanes)]
        lines += [""] * (scenery.lanes - 1)
    return "\n".join(lines) + "\n"
