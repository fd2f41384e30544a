"""Recorded episodes, side by side, as a GIF."""

import io
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageColor

from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_ANIMATION_BYTES, check_size
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.units import is_fuel, unit_of
from traffic_gym.engine.trace import Trace
from traffic_gym.render import frames, palette, text
from traffic_gym.render.layouts import TOP, frame_size

_SPEED_COLOURS, _LANE_CHANGE_SECONDS = 13, 4
_USUAL_SPEED = 10
# How long a frame lasts, in seconds. Browsers slow down frames below the limit, and the format
# cannot hold longer ones.
_USUAL_FRAME, _FRAME_LIMITS = (0.05, 0.2), (0.02, 655)


class Pace(NamedTuple):
    """How fast an animation plays."""

    every: int  # Steps from one frame to the next.
    speed: float  # The multiple of real time.


def pace_of(scenery: Scenery, every: int | None = None, speed: float | None = None) -> Pace:
    """Fill in whichever of `every` and `speed` is not given, and refuse what a GIF cannot play."""
    step = scenery.step_seconds
    if speed is None:
        seconds = (every or 1) * step
        return Pace(every or 1, seconds / float(np.clip(seconds / _USUAL_SPEED, *_USUAL_FRAME)))
    if not 0 < speed <= 1e9:
        raise refused("--speed", f"{speed:g} is not allowed. Use a multiple of real time above 0.")
    every = every or max(math.ceil(round(_USUAL_FRAME[0] * speed / step, 6)), 1)
    fastest, slowest = (every * step / limit for limit in _FRAME_LIMITS)
    if not slowest <= speed <= fastest:
        raise refused(
            "--speed",
            f"with --every {every}, a GIF can play at {slowest:.2g} to {fastest:g} times real "
            f"time, and not at {speed:g}. Change either option.",
        )
    return Pace(every, speed)


def check_gif_size(scenery: Scenery, panels: int) -> None:
    """Refuse an animation that is too large. `panels` is the total over all its frames."""
    size = panels * math.prod(frame_size(scenery))
    check_size("The animation", size, MAX_ANIMATION_BYTES, "Lower --steps or raise --every.")


def episode_title(task: Task[Any], seed: int) -> str:
    """Name an episode. A trace names a recorded drive itself, but not a synthetic one."""
    is_synthetic = task.scenery.measures_in_si and getattr(task.config, "drive", "") is None
    return f"{task.name}, seed {seed}" + ", behind a synthetic drive" * is_synthetic


def gif_bytes(traces: Mapping[str, Trace], pace: Pace, title: str, first_step: int = 0) -> bytes:
    """Return a looping GIF with a panel for each named trace, under a heading with `title`."""
    steps = range(first_step, min(len(trace.id) for trace in traces.values()), pace.every)
    shown = [(trace.scenery, trace.row(step)) for trace in traces.values() for step in steps]
    # All frames share their scales of length and of colour.
    longest = max(scenery.stretch(cars)[1] for scenery, cars in shown)
    road = shown[0][0]
    speeds = palette.speed_range((cars.speed for _, cars in shown), road.top_speed)
    width, height = frame_size(road)
    is_stacked = width > height
    lines = _heading(next(iter(traces.values())), title, pace)
    # Each panel adds the same area to the GIF, with its share of the heading.
    band = (width, TOP // 2 * len(traces)) if is_stacked else (width * len(traces), TOP)
    heading = frames.draw_heading(lines, *band)
    colours = _gif_palette()

    def picture(step: int) -> Image.Image:
        panels = [
            frames.draw(
                trace.scenery,
                _smoothed_cars(trace, step),
                {metric: values[step] for metric, values in trace.info.items()},
                _caption(trace, step),
                name,
                longest,
                speeds,
            )
            for name, trace in traces.items()
        ]
        whole = np.concatenate([heading, np.concatenate(panels, axis=0 if is_stacked else 1)])
        return Image.fromarray(whole).quantize(palette=colours, dither=Image.Dither.NONE)

    # A GIF counts hundredths of a second. Rounding the running total keeps the stated speed.
    ends = np.rint(100 * np.arange(len(steps) + 1) * pace.every * road.step_seconds / pace.speed)
    milliseconds = (10 * np.diff(ends)).astype(int).tolist()
    first, *rest = map(picture, steps)
    file, duration = io.BytesIO(), milliseconds if rest else milliseconds[0]
    first.save(file, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
    return file.getvalue()


def _gif_palette() -> Image.Image:
    """Return one small palette for all frames, so that a GIF stores only what has moved."""
    named = (palette.CONTROLLED, palette.NOISY, palette.ROAD, palette.RAMP, palette.INK, "white")
    greys = [(level, level, level) for level in (90, 140, 190)]  # For the edges of letters.
    ramp = palette.speed_colours(np.linspace(0, 1, _SPEED_COLOURS))
    image = Image.new("P", (1, 1))
    image.putpalette(np.array([*map(ImageColor.getrgb, named), *greys, *ramp], np.uint8).tobytes())
    return image


def _heading(trace: Trace, title: str, pace: Pace) -> list[str]:
    """Return the lines that say what is driven, and how fast it is played."""
    present = trace.id != ABSENT
    cars, controlled = (len(np.unique(trace.id[chosen])) for chosen in (present, trace.controlled))
    if cars > present.sum(axis=1).max():  # Cars come and go.
        driven = f"{controlled / cars:.0%} of the cars"
    else:
        driven = f"{controlled} of {cars} cars"
    return [
        f"{title}, an episode {trace.setting}" if trace.setting else title,
        f"{driven} controlled. Played at {pace.speed:.4g} times real time.",
    ]


def _caption(trace: Trace, step: int) -> str:
    """Return the time, and the headline metric up to then. One step's value would only flicker."""
    road, (label, values) = trace.scenery, trace.headline_values()
    time, so_far = f"{step * road.step_seconds:g} s", slice(min(step, 1), step + 1)
    if is_fuel(trace.headline, road):
        flow = trace.info["flow"][so_far].mean()
        return f"{time}   so far: {label} {values[step]:.1f} g/km, flow {flow:.0f} veh/h"
    mean = text.headline_text(values[so_far].mean())
    return f"{time}   so far: {label} {mean} {unit_of(trace.headline, road).name}"


def _smoothed_cars(trace: Trace, step: int) -> Cars:
    """Return a step's cars. On a road in metres, lane changes are slowed down to be visible."""
    cars, road = trace.row(step), trace.scenery
    if road.lanes == 1 or not road.measures_in_si:
        return cars
    since = max(step - round(_LANE_CHANGE_SECONDS / road.step_seconds), 0)
    return replace(cars, lane=trace.lane[since : step + 1].mean(axis=0))
