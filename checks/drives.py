"""The results of Convoy and Freeway: `DRIVES=FOLDER python -m checks.drives [PART]...`.

The folder holds `i24-waves/` and `i24-calm/`, with the drives that docs/drives.md names.
"""

import os
from collections.abc import Mapping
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
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.intervals import mean_interval
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.plots.canvas import panels
from traffic_gym.plots.curves import gain_figure
from traffic_gym.roads.convoy.observer import BROADCAST

_EPISODES, _IN_SUMO = 16, 8  # For each drive. They differ in their drivers.
_AS_PUBLISHED = {"cars": 200, "controlled": 8, "drivers": "circles"}
_RATES = (0, 1, 2, 4, 10, 20)  # Per cent.
_SYNTHETIC = 200
_SAFETY = "controlled_min_ttc", "controlled_jerk"
_CIRCLES = {"drivers": "circles"}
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


def _on_a_drive(
    play: Play, episodes: int, policies: list[str], file: Path, fields: Mapping[str, Any]
) -> dict[str, Evaluation]:
    fields = {**fields, "drive": file, "drive_units": "km/h"}
    return {name: play(name, episodes, **fields, **_needs(name)) for name in ("none", *policies)}


def _needs(policy: str) -> Mapping[str, Any]:
    return records()[policy].needs if policy in records() else {}


def _summed_up(
    play: Play, episodes: int, policies: list[str], kind: str = "i24-waves", **fields: Any
) -> Rows:
    """Means over the drives. The last policy's lead in return has an interval over them."""
    found = spread(_on_a_drive, [(play, episodes, policies, f, fields) for f in _drives(kind)])

    def means(name: str, metric: str) -> Any:
        return np.array([drive[name][metric].mean for drive in found])

    rows: Rows = {}
    for name in found[0]:
        rows[name] = {metric: means(name, metric).mean() for metric in found[0][name]}
        changes = {m: means(name, m) / means("none", m) - 1 for m in ("fuel", "flow")}
        rows[name] |= {f"{metric} change": own.mean() for metric, own in changes.items()}
        # A mean would hide the closest calls behind the calmest drive.
        rows[name]["median ttc"] = np.median(means(name, "controlled_min_ttc"))
        rows[name]["by drive"] = {metric: means(name, metric).tolist() for metric in _SAFETY}
        rows[name]["worst fuel change"] = changes["fuel"].max()
        lead = means(policies[-1], "return") - means(name, "return")
        rows[name]["lead"] = list(mean_interval(lead))
    return rows


def _here(task: str, fields: Mapping[str, Any], policy: str | None) -> Rows:
    play = partial(traffic_gym.evaluate, task)
    return _summed_up(play, _EPISODES, _policies(task, policy), **fields)


def among(task: str, planning: bool = True, **fields: Any) -> Rows:
    """At steps of 0.1 s, since a longer one acts as a reaction time and makes the waves larger."""
    others = [name for name in _BESIDE_THE_AGENT[task] if planning or name != "foresight"]
    play = partial(traffic_gym.evaluate, task)
    return _summed_up(play, _EPISODES, ["tuned", *others, "pretrained"], step_seconds=0.1, **fields)


def _in_sumo(task: str, others: list[str], fields: Mapping[str, Any], policy: str | None) -> Rows:
    policies = [*others, policy or "pretrained"]
    return _summed_up(partial(sumo.evaluate, task=task), _IN_SUMO, policies, **fields)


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
    table: Table = [("Task", "Policy", "String gain", "Change in return, all cars controlled")]
    for task in ("Convoy-v1", "Freeway-v1"):
        play = partial(traffic_gym.evaluate, task, episodes=_SYNTHETIC // 2, controlled="all")
        for name in ("tuned", "pretrained", "connected"):
            gain = traffic_gym.string_gain(task, name, **_needs(name)).gain.max()
            change = play(name, **_needs(name)) - play("none", **_needs(name))
            table.append((task, f"`{name}`", f"{gain:.2f}", str(change["return"])))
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
        "convoy-v1-calm": partial(among, "Convoy-v1", False, kind="i24-calm", **_CIRCLES),
        "convoy-v1-long": partial(among, "Convoy-v1", False, **_AS_PUBLISHED),
        "convoy-v1-sumo": partial(_in_sumo, "Convoy-v1", ["connected"], _CIRCLES),
        "freeway-v1": partial(_here, "Freeway-v1", _CIRCLES),
        "freeway-v1-sumo": partial(_in_sumo, "Freeway-v1", ["tuned", "connected"], _CIRCLES),
        "strings": strings,
        "freeway-parts": switched_off,
        "penetration": penetration,
        "stability": stability,
    }
    run_parts("checks.drives", parts)
