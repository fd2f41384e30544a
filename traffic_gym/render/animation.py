"""Recorded episodes, side by side, as a GIF."""

import io
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from PIL import Image

from traffic_gym.core.limits import MAX_ANIMATION_BYTES, check_size
from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.trace import Trace
from traffic_gym.render import frames, text
from traffic_gym.render.layouts import frame_size
from traffic_gym.render.viewer import RENDER_FPS

_COLOURS, _LANE_CHANGE_SECONDS = 64, 4


def check_gif_size(scenery: Scenery, panels: int) -> None:
    """Refuse an animation that is too large. `panels` is the total over all its frames."""
    size = panels * math.prod(frame_size(scenery))
    check_size("The animation", size, MAX_ANIMATION_BYTES, "Lower --steps or raise --every.")


def gif_bytes(traces: Mapping[str, Trace], every: int = 1) -> bytes:
    """Return a looping GIF of every `every`-th step, with a panel for each named trace."""
    headlines = [trace.headline_values() for trace in traces.values()]
    steps = range(0, min(len(trace.id) for trace in traces.values()), every)
    # Where the view follows the cars, use their widest spread as the scale of all frames.
    spreads = (t.scenery.stretch(t.row(step))[1] for t in traces.values() for step in steps)
    longest = max(spreads) if all(t.scenery.measures_in_si for t in traces.values()) else 0

    def picture(step: int) -> Image.Image:
        panels = [
            frames.draw(
                t.scenery,
                _smoothed_cars(t, step),
                {k: v[step] for k, v in t.info.items()},
                text.caption(step, label, values[step])
                + text.beside_fuel(t.scenery, t.headline, t.info["flow"][step]),
                f"{name}, an episode {t.setting}" if t.setting else name,
                longest,
            )
            for (name, t), (label, values) in zip(traces.items(), headlines, strict=True)
        ]
        wide = panels[0].shape[1] > panels[0].shape[0]
        return Image.fromarray(np.concatenate(panels, axis=0 if wide else 1))

    middle = picture(steps[len(steps) // 2])
    # One palette for all frames, so that only what moved is stored.
    shared = middle.quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    first, *rest = (picture(s).quantize(palette=shared, dither=Image.Dither.NONE) for s in steps)
    file = io.BytesIO()
    first.save(file, "GIF", save_all=True, append_images=rest, duration=1000 // RENDER_FPS, loop=0)
    return file.getvalue()


def _smoothed_cars(trace: Trace, step: int) -> Cars:
    """Return a step's cars. On a road in metres, lane changes are slowed down to be visible."""
    cars, road = trace.row(step), trace.scenery
    if road.lanes == 1 or not road.measures_in_si:
        return cars
    since = max(step - round(_LANE_CHANGE_SECONDS / road.step_seconds), 0)
    return replace(cars, lane=trace.lane[since : step + 1].mean(axis=0))
