"""Malerczyk et al.: autonomous cars on a two-lane motorway."""

from itertools import islice
from typing import Any

import numpy as np

from traffic_gym import baselines
from traffic_gym.analysis.jams import JamTracker
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import make_task, with_fields
from traffic_gym.evaluation.episodes import roll_out_batch
from traffic_gym.evaluation.intervals import Interval, mean_interval
from traffic_gym.evaluation.metrics.pooled import ratio_interval
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scores import score
from traffic_gym.evaluation.traces import trace_of
from traffic_gym.plots.canvas import next_style, panels
from traffic_gym.plots.curves import DENSITY_LABEL, FLOW_LABEL
from traffic_gym.render.palette import SERIES
from traffic_gym.reproduce.study import Study, exactly
from traffic_gym.roads.cell_motorway.rules import RIGHT_LANE

# The paper gives its autonomous rule only in words. A "reading" is one interpretation of them.
_SECOND_READING = "time-to-collision"
_LABELS = {
    "jam_count": "change in jams (%)",
    "jam_duration": "jam duration (steps)",
    "jam_width": "jam width (cars)",
    "mean_speed": "mean speed (cells/step)",
    "speed_ratio": "speed over top speed (%)",
}
_WHY_TOO_SLOW = (
    "The paper's stated density gives lower speeds under these rules, with no autonomous car too."
)
_REASONS = {
    "jam_count": "The paper averages 100 runs, whose mean scatters "
    "by about 4 points, and describes its autonomous rule only in words.",
    "jam_width": "The paper does not say how it follows a jam from step to step, which decides "
    "its width. Here jams narrow as autonomous cars are added.",
    "mean_speed": _WHY_TOO_SLOW,
    "speed_ratio": _WHY_TOO_SLOW,
}


def _road(percent: int, reading: str = "autonomous") -> tuple[Any, Any]:
    """Return the paper's road with `percent` autonomous cars, and their policy."""
    road = make_task("Motorway", {})
    task = with_fields(road, {"controlled": round(road.config.cars * percent / 100)})
    return task, baselines.make(reading, task)


def table_1(study: Study, runs: int) -> None:
    percents = study.paper["percent"]
    results = [score(*_road(percent), runs, 0) for percent in percents]
    # With no autonomous car, both readings of the rule give the same result.
    second = [results[0], *(score(*_road(p, _SECOND_READING), runs, 0) for p in percents[1:])]
    figure, axes = panels(2, 3, (3.8, 3))
    axes.pop().remove()
    for ax, (metric, label) in zip(axes, _LABELS.items(), strict=True):
        ours = [_table_value(metric, result, results[0]) for result in results]
        published, tolerance = study.paper[metric], study.paper["tolerance"][metric]
        others = [_table_value(metric, result, results[0]) for result in second]
        for percent, paper, value, other in zip(percents, published, ours, others, strict=True):
            row = {"paper": paper, "ours": value, "time_to_collision": other}
            study.note("table1", measure=label, autonomous_percent=percent, **row)
            if percent or metric != "jam_count":
                statement = f"{label.capitalize()}, {percent}% autonomous"
                allowed = 0 if percent == 100 and metric.startswith("jam") else tolerance
                remarks = {"reason": _REASONS.get(metric, ""), "beside": (_SECOND_READING, other)}
                study.claim("Table 1", statement, paper, value, allowed, **remarks)
        for name, values, marker in (("autonomous", ours, "o"), (_SECOND_READING, others, "^")):
            (mean, low, high), style = np.transpose(values), next_style(ax)
            ax.plot(percents, mean, marker=marker, label=name, **style)
            ax.fill_between(percents, low, high, color=style["color"], alpha=0.25, linewidth=0)
        ax.plot(percents, published, marker="s", label="paper", **next_style(ax))
        ax.set(xlabel="autonomous cars (%)", ylabel=label)
    axes[0].legend(frameon=False)
    caption = "Table 1, as the paper has it and under two readings of its autonomous cars."
    study.show("table1", figure, caption)


def _table_value(metric: str, result: Evaluation, human: Evaluation) -> Interval:
    if metric == "jam_count":
        ratio = ratio_interval(result.samples[metric], human.samples[metric])
        return Interval(*(100 * (end - 1) for end in ratio))
    if metric.startswith("jam") and not result["jam_count"].mean:
        return exactly(0)  # As the paper writes it where there is no jam.
    return Interval(*(end * (100 if metric == "speed_ratio" else 1) for end in result[metric]))


def speeds_and_origins(study: Study, percents: list[int], runs: int) -> None:
    speed_figure, speed_axes = panels(1, len(percents), (3.8, 3), sharey=True)
    origin_figure, origin_axes = panels(1, len(percents) - 1, sharey=True)
    for index, percent in enumerate(percents):
        task, policy = _road(percent)
        config, batch, title = task.config, Batch(task, runs), f"{percent}% autonomous"
        tracker, covered = JamTracker(task.scenery), np.zeros((runs, config.cars))
        for _ in islice(roll_out_batch(batch, policy, 0), 1, None):
            cars = batch.cars()
            tracker.update(cars)
            covered += cars.speed
        speeds, ax = covered.ravel() / config.horizon, speed_axes[index]
        weights = np.full(speeds.size, 100 / speeds.size)
        shares, edges, _ = ax.hist(speeds, np.linspace(0, 7, 36).tolist(), weights=weights)
        ax.set(xlabel="a car's mean speed (cells/step)", ylabel="cars (%)", title=title)
        for edge, share in zip(edges, np.asarray(shares), strict=False):
            study.note("speeds", autonomous_percent=percent, speed_from=edge, cars_percent=share)
        if index < len(origin_axes):  # The last road is all autonomous, and has no jams to count.
            origins, ax = tracker.jams().origin - 1, origin_axes[index]
            bins, weights = range(0, config.horizon + 1, 25), np.full(origins.size, 1 / runs)
            counts, edges, _ = ax.hist(origins, bins, weights=weights, rwidth=0.9)
            ax.set(xlabel="time of origin (steps)", ylabel="jams a run", title=title)
            for edge, count in zip(edges, np.asarray(counts), strict=False):
                study.note("origins", autonomous_percent=percent, step_from=edge, jams_a_run=count)
            _claim_origins(study, percent, origins, config.horizon)
    statement = f"The slowest car's mean speed, {percents[-1]}% autonomous"
    slowest = mean_interval(covered.min(axis=1) / config.horizon)
    study.claim("Fig. 1", statement, study.paper["slowest_autonomous"], slowest, 0.1)
    study.show("speeds", speed_figure, "Figs. 1 and 4. Each car's mean speed over a run.")
    study.show("origins", origin_figure, "Fig. 3. When jams begin.")


def _claim_origins(study: Study, percent: int, origins: Array, horizon: int) -> None:
    busiest = np.bincount(origins // 50, minlength=horizon // 50).argmax() * 50
    study.claim(
        "Fig. 3",
        f"Start of the 50 steps in which most jams begin, {percent}% autonomous",
        study.paper["busiest_steps"][str(percent)],
        exactly(busiest),
        reason="Here jams take some 50 steps to form and then begin ever less often, with 5% "
        "autonomous cars as without. The paper does not give its start spacing.",
    )


def fundamental_diagrams(
    study: Study, percents: list[int], runs: int, cells: int, steps: int
) -> None:
    figure, axes = panels(1, len(percents), (3.8, 3), sharey=True, sharex=True)
    for ax, percent in zip(axes, percents, strict=True):
        task, policy = _road(percent)
        shape = task.config.horizon // steps, task.config.length // cells
        for seed in range(runs):
            trace = trace_of(task, policy, seed)
            step, car = np.nonzero(trace.lane[1:] == RIGHT_LANE)
            window = step // steps * shape[1] + trace.position[1:][step, car] // cells
            density, flow = (
                np.bincount(window, weights, shape[0] * shape[1]) / (cells * steps)
                for weights in (None, trace.speed[1:][step, car])
            )
            ax.plot(density, flow, ".", color=SERIES[0], markersize=2, alpha=0.4)
            for rho, q in zip(density, flow, strict=True):
                study.note("fundamental", autonomous_percent=percent, density=rho, flow=q)
        ax.set(xlabel=DENSITY_LABEL, ylabel=FLOW_LABEL, title=f"{percent}% autonomous")
    caption = (
        f"Figs. 2 and 5. The right lane, measured in windows of {cells} cells by {steps} steps."
    )
    study.show("fundamental", figure, caption)


EXPERIMENTS = (table_1, speeds_and_origins, fundamental_diagrams)
