"""The results of Convoy and Freeway: `DRIVES=FOLDER python -m checks.drives [PART]...`.

The folder holds the drives of nathanlct/trajectory-training-icra whose names end in these numbers:

- `i24-waves/`: 5826, 6398, 6848, 7509 and 9955, which are among the nine waviest of its 60.
- `i24-calm/`: 4622 and 5472.
- `i24-test/`: 4024, 4031, 4117, 4127, 4220, 4285, 4353, 4395, 4613, 4633, 4689, 4732, 4776, 4866,
  4961, 5062, 5116, 5175, 5244, 5508, 5521, 5537, 6131, 6506 and 6813.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import traffic_gym
from checks.stored import Rows, Table, run_parts, save_picture, spread
from traffic_gym import baselines, plots, sumo
from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.configs.records import records
from traffic_gym.core.arrays import Array
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.intervals import Interval, mean_interval
from traffic_gym.evaluation.metrics.safety import MIN_TTC, SAFETY_METRICS
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scores import score
from traffic_gym.plots.canvas import panels
from traffic_gym.plots.curves import gain_figure
from traffic_gym.roads.convoy.observer import BROADCAST

# Episodes for each drive. `varied` needs the most, since one draw sets all of an episode's drivers.
_EPISODES, _AMONG_VARIED, _IN_SUMO = 16, 64, 8
_MAIN = "tuned", "connected", "pretrained"
REAL_CAR: dict[str, Any] = {"step_seconds": 0.1, "max_braking": 8, "actuator_lag": 0.4}
_ON_UNSEEN = 32  # Episodes for each drive that no recipe has seen.
_AS_PUBLISHED: dict[str, Any] = {"cars": 200, "controlled": 8, "drivers": "circles"}
_RATES = (0, 1, 2, 4, 10, 20)  # Per cent.
_SYNTHETIC = 200
_NAMES = {"connected": "`connected`, knowing the future"}
_CIRCLES: dict[str, Any] = {"drivers": "circles"}
_BESIDE_THE_AGENT = {
    "Convoy": [],
    "Freeway": ["one-lane"],
    "Convoy-v1": ["connected", "foresight"],
    "Freeway-v1": ["connected"],
}
Play = partial[Evaluation]


def _drives(kind: str) -> list[Path]:
    folder = Path(os.environ.get("DRIVES", "drives"), kind)
    if not (files := sorted(folder.glob("*.csv"))):
        raise SystemExit(f"{folder} holds no drives. Set DRIVES to the folder above it.")
    return files


def _policies(task: str, policy: str | None) -> list[str]:
    tuned = [name for name in baselines.names(task) if name.startswith("tuned-")]
    return ["constant", *tuned, *_BESIDE_THE_AGENT[task], policy or "pretrained"]


def evaluate_safety(task: str, policy: str, episodes: int, seed: int, **fields: Any) -> Evaluation:
    """Evaluate without the trajectory metrics, which the tables do not show."""
    return score(make_task(task, fields), policy, episodes, seed, detailed=False, safety=True)


def _on_a_drive(
    play: Play, seeds: range, policies: list[str], file: Path, fields: Mapping[str, Any]
) -> dict[str, Evaluation]:
    fields = {**fields, "drive": file, "drive_units": "km/h"}
    return {
        name: play(name, len(seeds), seeds.start, **fields, **needs(name))
        for name in ("none", *policies)
    }


def needs(policy: str) -> dict[str, Any]:
    return dict(records()[policy].needs) if policy in records() else {}


def mean_change(own: Array, reference: Array) -> Interval:
    """Return the mean over drives of the relative change, from (drive, episode) samples.

    The interval is the delta method's. It covers the draws of drivers, for these drives alone.
    """
    scale = reference.mean(axis=1, keepdims=True)
    ratios = own.mean(axis=1, keepdims=True) / scale
    return mean_interval((ratios - 1 + (own - ratios * reference) / scale).mean(axis=0))


def summed_up(
    play: Play,
    episodes: int,
    policies: list[str],
    kind: str = "i24-waves",
    seed: int = 0,
    **fields: Any,
) -> Rows:
    """Return means over the drives. The last policy's lead in return has an interval over them."""
    # The seed draws the drivers, so with the same seeds every drive would meet the same few.
    jobs = [
        (play, range(seed + at * episodes, seed + (at + 1) * episodes), policies, file, fields)
        for at, file in enumerate(_drives(kind))
    ]
    found = spread(_on_a_drive, jobs)

    def samples(name: str, metric: str) -> Array:
        return np.array([drive[name].samples[metric] for drive in found])

    def means(name: str, metric: str) -> Array:
        return samples(name, metric).mean(axis=1)

    rows: Rows = {}
    for name in found[0]:
        row = rows[name] = {metric: means(name, metric).mean() for metric in found[0][name]}
        row["episodes"] = len(found) * episodes
        row["by drive"] = {metric: means(name, metric).tolist() for metric in SAFETY_METRICS}
        for metric in ("fuel", "flow"):
            change, low, high = mean_change(samples(name, metric), samples("none", metric))
            row |= {f"{metric} change": change, f"{metric} margin": (high - low) / 2}
            by_drive = means(name, metric) / means("none", metric) - 1
            row["by drive"][f"{metric} change"] = by_drive.tolist()
        row["worst fuel change"] = max(row["by drive"]["fuel change"])
        # A mean would hide the closest calls behind the calmest drive.
        row["median ttc"] = np.median(means(name, MIN_TTC))
        row["worst ttc"] = samples(name, MIN_TTC).min()
        row["lead"] = list(mean_interval(means(policies[-1], "return") - means(name, "return")))
    return rows


def _here(task: str, fields: Mapping[str, Any], policy: str | None) -> Rows:
    return summed_up(partial(evaluate_safety, task), _EPISODES, _policies(task, policy), **fields)


def among(task: str, policies: Sequence[str] = _MAIN, **fields: Any) -> Rows:
    """At steps of 0.1 s, since a longer one acts as a reaction time and makes the waves larger."""
    episodes = _AMONG_VARIED if fields["drivers"] == "varied" else _EPISODES
    return summed_up(
        partial(evaluate_safety, task), episodes, [*policies], step_seconds=0.1, **fields
    )


def unseen(task: str) -> Rows:
    """Every agent, as a real car, behind the drives by which nothing may be chosen."""
    agents = [name for name, record in records().items() if task in record.weights]
    play = partial(evaluate_safety, task)
    rows = summed_up(play, _ON_UNSEEN, ["tuned", *agents], "i24-test", **REAL_CAR)
    drives = (traffic_gym.read_drive(file, units="km/h") for file in _drives("i24-test"))
    rows["none"]["by drive"]["least speed"] = [speeds.min() for _, speeds in drives]
    return rows


def _in_sumo(task: str, others: list[str], fields: Mapping[str, Any], policy: str | None) -> Rows:
    policies = [*others, policy or "pretrained"]
    return summed_up(partial(sumo.evaluate, task=task), _IN_SUMO, policies, **fields)


def switched_off(policy: str | None) -> Table:
    """What Freeway's agent loses on synthetic drives without its steering, or the broadcast."""
    task = make_task("Freeway", {})
    agent = traffic_gym.load_policy(policy or "pretrained", "Freeway")
    assert isinstance(agent, NetworkPolicy)
    (first, biases), *_, (last, last_biases) = layers = agent.network.layers
    deaf, speed_only = first.copy(), np.array([1, 0], np.float32)
    deaf[[task.feature_names.index(column.name) for column in BROADCAST]] = 0
    lesser = {
        "Without its steering": (*layers[:-1], (last * speed_only, last_biases * speed_only)),
        "Without the broadcast": ((deaf, biases), *layers[1:]),
    }
    policies = {
        name: NetworkPolicy(replace(agent.network, layers=own), task)
        for name, own in lesser.items()
    }
    whole = traffic_gym.evaluate("Freeway", agent, _SYNTHETIC)
    changes = {
        name: traffic_gym.evaluate("Freeway", one, _SYNTHETIC) - whole
        for name, one in (policies | {"`published` in its place": "published"}).items()
    }
    rows = ((name, str(one["return"])) for name, one in changes.items())
    return [("The agent", "Change in return"), *rows]


def penetration() -> None:
    figure, axes = panels(2, 2, (5, 3.4))
    for column, (task, hundreds) in enumerate((("Convoy-v1", 1), ("Freeway-v1", 3))):
        vary = {"controlled": [rate * hundreds for rate in _RATES]}
        policies = ["none", "tuned-acc", "tuned-bilateral", "tuned-follower-stopper", "pretrained"]
        found = traffic_gym.compare(task, policies, vary, 60)
        for row, metric in enumerate(("fuel", "flow")):
            ax = plots.comparison(found, metric, axes[2 * row + column], None, "si", "none")
            ax.set_title(task if row == 0 else "")
            if row == 0:
                ax.get_legend().remove()  # type: ignore[union-attr]
    save_picture("penetration-fuel", figure)


def strings() -> Table:
    """What happens where the controlled cars follow each other."""
    heading = "String gain", "String-stable", "Change in return, all cars controlled"
    table: Table = [("Task", "Policy", *heading)]
    for task in ("Convoy-v1", "Freeway-v1"):
        play = partial(traffic_gym.evaluate, task, episodes=_SYNTHETIC // 2, controlled="all")
        for name in ("tuned", "pretrained", "connected"):
            found = traffic_gym.string_gain(task, name, **needs(name))
            verdict = f"{found.gain.max():.3f}", "yes" if found.is_stable else "no"
            change = play(name, **needs(name)) - play("none", **needs(name))
            table.append((task, _NAMES.get(name, f"`{name}`"), *verdict, str(change["return"])))
    return table


def stability() -> None:
    names = "none", "tuned", "pretrained"
    save_picture(
        "string-gain",
        gain_figure({n: traffic_gym.string_gain("Convoy-v1", n, drivers="circles") for n in names}),
    )


if __name__ == "__main__":
    parts: dict[str, Any] = {
        "convoy": partial(_here, "Convoy", {}),
        "convoy-sumo": partial(_in_sumo, "Convoy", [], {}),
        "freeway": partial(_here, "Freeway", {}),
        "freeway-sumo": partial(_in_sumo, "Freeway", ["tuned"], {}),
        "convoy-v1": partial(_here, "Convoy-v1", _CIRCLES),
        "convoy-v1-calm": partial(among, "Convoy-v1", kind="i24-calm", **_CIRCLES),
        "convoy-v1-long": partial(among, "Convoy-v1", **_AS_PUBLISHED),
        "convoy-v1-sumo": partial(_in_sumo, "Convoy-v1", ["connected"], _CIRCLES),
        "freeway-v1": partial(_here, "Freeway-v1", _CIRCLES),
        "freeway-v1-sumo": partial(_in_sumo, "Freeway-v1", ["tuned", "connected"], _CIRCLES),
        "convoy-v1-unseen": partial(unseen, "Convoy-v1"),
        "freeway-v1-unseen": partial(unseen, "Freeway-v1"),
        "strings": strings,
        "freeway-parts": switched_off,
        "penetration": penetration,
        "stability": stability,
    }
    run_parts("checks.drives", parts)
