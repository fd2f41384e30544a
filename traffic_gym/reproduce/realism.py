"""Compare each driver model's jams with real ones, and try PaceCar's agent on other rings."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from traffic_gym import plots
from traffic_gym.catalog import weights_file
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.outputs import MEAN_SPEED
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import TASKS, Entry
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.intervals import Interval, mean_interval
from traffic_gym.evaluation.scores import score
from traffic_gym.evaluation.traces import trace_of
from traffic_gym.plots.canvas import next_style, panels
from traffic_gym.reproduce.study import Study
from traffic_gym.roads.ring_road.task import RingRoad

_JAM_SPACING = 7.5  # Metres from front to front in a queue.
_APPROACH_SPACING = 37.5  # The same before the queue forms.
_DETECTOR_METRES = 500  # Metres from the queue's head to the loop detector.
_METRES_PER_CAR = 300  # Metres of ring for each car, so that no car laps the queue.
_HALTED = 0.1  # m/s
_PICTURED_DENSITY = 45  # veh/km
_PICTURED_SECONDS = 400
_RING_ROAD = Entry("RingRoad", RingRoad)
_NOT_FITTED = "These drivers were not fitted to traffic: their parameters were set to make jams."
_FITTED = "The model keeps its published parameters. We did not fit them to this figure."


class Model(NamedTuple):
    """A driver model on a ring. Its methods take lengths in metres, whatever the road's unit."""

    name: str
    entry: Entry
    fields: dict[str, Any]
    resolution: float  # Positions and speeds are multiples of this.
    reason: str  # Shown in the report where the model misses a real figure.

    def ring(self, metres: float, cars: int, **fields: Any) -> Task[Any]:
        length = metres if self.entry is _RING_ROAD else round(metres / _JAM_SPACING)
        human = {"length": length, "cars": cars, "controlled": 0, "warmup": 0}
        return make_task(self.entry, {**self.fields, **human, **fields})

    def start(self, task: Task[Any], spacing: float, moving: bool) -> dict[str, Array]:
        """Return reset options for evenly spaced cars, at rest or as fast as a 1 s gap allows."""
        unit, cars = task.scenery.cell_metres, task.config.cars
        speed = (
            min(task.scenery.top_speed * unit, spacing - _JAM_SPACING - self.resolution) * moving
        )
        exact = {"position": np.arange(cars) * spacing, "speed": np.full(cars, max(speed, 0))}
        start = {
            name: values // self.resolution * self.resolution / unit
            for name, values in exact.items()
        }
        return start if self.entry is _RING_ROAD else {k: v.astype(int) for k, v in start.items()}


MODELS = (
    Model("PaceCar", TASKS["PaceCar"], {}, _JAM_SPACING, _NOT_FITTED),
    Model("PaceCar with p0=0.4", TASKS["PaceCar"], {"p0": 0.4}, _JAM_SPACING, _NOT_FITTED),
    Model("kkw", _RING_ROAD, {"drivers": "kkw"}, 0.5, _FITTED),
    Model("brake-light", _RING_ROAD, {"drivers": "brake-light"}, 1.5, _FITTED),
    Model("sluggish IDM", _RING_ROAD, {"drivers": "sluggish"}, 2**-10, _NOT_FITTED),
    Model("late IDM", _RING_ROAD, {"drivers": "late"}, 2**-10, _NOT_FITTED),
)


def _release_queue(model: Model, queue: int, runs: int) -> tuple[Array, Array]:
    """Release a queue, and return each run's jam front speed (km/h) and outflow (veh/h).

    The first car stops until all have queued up behind it, and then drives off.
    """
    task = model.ring(_METRES_PER_CAR * queue, queue, controlled=1)
    batch, unit = Batch(task, runs), task.scenery.cell_metres
    start = model.start(task, _APPROACH_SPACING, moving=True)
    batch.reset(0, {name: np.roll(values, 1) for name, values in start.items()})  # Car 0 leads.
    while batch.roads.car_array("speed").max() * unit > _HALTED:
        batch.step(batch.no_actions)
    # Two probe cars, near the queue's head and its tail, are timed. `cars` lie between them.
    probes, cars = [queue - queue // 8, queue // 8], queue - 2 * (queue // 8)
    stood = batch.roads.car_array("position") * unit
    loop, stood = stood[:, :1] + _DETECTOR_METRES, stood[:, probes]
    steps_to_start, steps_to_detector = np.zeros((2, runs, 2))
    passed = np.zeros((runs, 2), bool)
    started = passed.copy()
    while not passed.all():
        batch.step(batch.no_actions + task.action_count - 1)
        places = batch.roads.car_array("position")[:, probes] * unit
        started, passed = started | (places > stood + _JAM_SPACING), passed | (places >= loop)
        steps_to_start, steps_to_detector = steps_to_start + ~started, steps_to_detector + ~passed
    front_speed = -3.6 * np.diff(stood)[:, 0] / np.diff(steps_to_start)[:, 0]
    return front_speed, 3600 * cars / np.diff(steps_to_detector)[:, 0]


def _flows(model: Model, task: Task[Any], runs: int, times: range, jammed: bool) -> Array:
    """Return each run's flow in veh/h during the steps `times`, from a queue or an even start."""
    batch, unit = Batch(task, runs), task.scenery.cell_metres
    metres = task.config.length * unit
    spacing = _JAM_SPACING if jammed else metres / task.config.cars
    batch.reset(0, model.start(task, spacing, not jammed))
    speeds = [batch.step(batch.no_actions)[1][MEAN_SPEED] for _ in range(times.stop)]
    return 3600 * np.mean(speeds[times.start :], axis=0) * unit * task.config.cars / metres


def _draw_branch(ax: Axes, label: str, densities: list[float], flows: list[Array]) -> None:
    ax.plot(densities, np.mean(flows, axis=1), marker=".", label=label, **next_style(ax))
    ax.set(xlabel="density (veh/km)", ylabel="flow (veh/h)", ylim=(0, 3000))


def jams(
    study: Study,
    queue: int,
    releases: int,
    metres: float,
    cars_a_km: list[float],
    runs: int,
    settling: int,
    seconds: int,
) -> None:
    diagrams, diagram_axes = panels(3, 2, (5, 3))
    pictures, picture_axes = panels(3, 2, (6.5, 3))
    counts = [round(density * metres / 1000) for density in cars_a_km]
    densities = [1000 * cars / metres for cars in counts]
    times = range(settling, settling + seconds)
    for model, diagram, picture in zip(MODELS, diagram_axes, picture_axes, strict=True):
        rings = [model.ring(metres, cars) for cars in counts]
        free, jammed = ([_flows(model, r, runs, times, j) for r in rings] for j in (False, True))
        for density, *flows in zip(densities, free, jammed, strict=True):
            even, queued = map(mean_interval, flows)
            study.note("flows", drivers=model.name, density=density, even=even, queue=queued)
        _draw_branch(diagram, "start: even and moving", densities, free)
        _draw_branch(diagram, "start: one queue", densities, jammed)
        diagram.set_title(model.name)

        capacity = np.mean(free, axis=1).max()
        speed, outflow = _release_queue(model, queue, releases)
        for name, source, words, values in (
            ("jam_speed", "measured", "Jam speed (km/h)", speed),
            ("outflow", "quoted", "Outflow (veh/h)", outflow),
            ("capacity_drop", "quoted", "Capacity drop (%)", 100 * (1 - outflow / capacity)),
        ):
            (value, tolerance), ours = study.paper[name], mean_interval(values)
            statement = f"{words}, {model.name}"
            study.claim(source, statement, value, ours, tolerance, reason=model.reason)

        cars = round(_PICTURED_DENSITY * metres / 1000)
        task = model.ring(metres, cars, horizon=_PICTURED_SECONDS)
        trace = trace_of(task, None, 0, model.start(task, _JAM_SPACING, moving=False))
        plots.space_time(trace, picture, units="si").set_title(model.name)
    diagram_axes[0].legend(frameon=False)
    study.show("flows", diagrams, f"Fundamental diagrams on a ring of {metres:,g} m.")
    study.show("jams", pictures, f"A queue drives off, at {_PICTURED_DENSITY} veh/km.")


def gains(study: Study, episodes: int) -> None:
    """Compare PaceCar's `pretrained` agent, not retrained, with no control on three rings."""
    for name, entry, fields in (
        ("PaceCar", TASKS["PaceCar"], {}),
        ("PaceCar with p0=0.4 and 18 cars", TASKS["PaceCar"], {"p0": 0.4, "cars": 18}),
        ("kkw, 90 cars on 2,250 m", _RING_ROAD, {"drivers": "kkw", "levels": 5}),
    ):
        rings = make_task(entry, fields), make_task(entry, {**fields, "controlled": 0})
        agent, human = (
            score(ring, policy, episodes, 0, detailed=False)
            for ring, policy in zip(rings, (weights_file("PaceCar"), None), strict=True)
        )
        gain = Interval(*(100 * end / human["flow"].mean for end in (agent - human)["flow"]))
        study.note("gains", ring=name, none=human["flow"], pretrained=agent["flow"], gain=gain)
        study.claim("ours", f"Flow gained by PaceCar's agent (%), {name}", 0, gain, relation=">")


EXPERIMENTS = (jams, gains)
