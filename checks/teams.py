"""Motorway's agent `team` beside the rules: `python -m checks.teams [PART]...`."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import traffic_gym
from checks.stored import Table, run_parts, save_picture
from traffic_gym.catalog import TUNED
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.plots.canvas import colour_of, panels

_EPISODES, _UNSEEN = 1000, 10_000  # The recipes were chosen on other seeds.
_CARS = 96
_CONTROLLED = (5, 10, 29, 48, 64, 80, _CARS)  # The numbers for which a rule was tuned.
_TABULATED = (29, 64, _CARS)
_TOP_SPEEDS = range(3, 8)


def _policies(agent: str | None, controlled: int) -> dict[str, Any]:
    """The tuned rule is given as its file, which also drives roads that it was not tuned for."""
    rule: Path = TUNED / f"teams/Motorway-{'all' if controlled == _CARS else controlled}.json"
    return {"published": "published", "tuned-here": rule, "team": agent or "team"}


def _scores(
    agent: str | None, tuned_for: int, episodes: int, **fields: Any
) -> dict[str, Evaluation]:
    return {
        name: traffic_gym.evaluate("Motorway", policy, episodes, _UNSEEN, **fields)
        for name, policy in _policies(agent, tuned_for).items()
    }


def _lead(scores: dict[str, Evaluation]) -> str:
    mean, low, high = (scores["team"] - scores["tuned-here"])["mean_speed"]
    return f"{mean:+.2f} ±{(high - low) / 2:.2f}".replace("-", "\N{MINUS SIGN}")


def _each(scores: dict[str, Evaluation], metric: str, digits: int) -> list[str]:
    return [f"{result[metric].mean:.{digits}f}" for result in scores.values()]


def rates(policy: str | None) -> Table:
    """The mean speed at each penetration rate, which it also draws, and the manner of driving."""
    found = {cars: _scores(policy, cars, _EPISODES, controlled=cars) for cars in _CONTROLLED}
    names = [f"`{name}`" for name in found[_CARS]]
    table: Table = [
        ("Controlled cars", *names, "Lead over the rule", "Lane changes", "Hard braking")
    ]
    for cars, scores in found.items():
        manners = (" / ".join(_each(scores, name, 1)) for name in ("lane_changes", "hard_braking"))
        table.append((str(cars), *_each(scores, "mean_speed", 2), _lead(scores), *manners))
    if not policy:
        _draw_rates(found)
    return table


def _draw_rates(found: dict[int, dict[str, Evaluation]]) -> None:
    figure, (ax,) = panels(1, 1, (6, 3.4))
    labels = {"team": "our agent", "tuned-here": "best rule, tuned for each rate"}
    percent = 100 * np.array(list(found)) / _CARS
    for (name, label), style in zip(
        (labels | {"published": "published rule"}).items(), ("o-", "s--", "^:"), strict=True
    ):
        speeds = [scores[name]["mean_speed"].mean for scores in found.values()]
        ax.plot(percent, speeds, style, color=colour_of(name), markersize=4, label=label)
    ax.set(xlabel="Penetration rate (%)", ylabel="Mean speed (cells/step)", xlim=(0, 102))
    ax.legend(frameon=False)
    save_picture("motorway-rates", figure)


def densities(policy: str | None) -> Table:
    """The mean speed on emptier and fuller roads, at the same penetration rates."""
    heads = (f"{own / _CARS:.0%} controlled" for own in _TABULATED)
    table: Table = [("Cars", *heads)]
    for cars in (48, 72, 120, 160):
        by_rate = (
            _scores(policy, own, 200, cars=cars, controlled=round(cars * own / _CARS))
            for own in _TABULATED
        )
        table.append((str(cars), *(" / ".join(_each(one, "mean_speed", 2)) for one in by_rate)))
    return table


def _left_shares(policy: Any, controlled: int) -> list[float]:
    """By top speed, the share of the controlled cars that end an episode on the left lane."""
    envs = gym.make_vec("traffic_gym/Motorway-v0", 200, controlled=controlled)
    act, (seen, _) = traffic_gym.load_policy(policy, envs), envs.reset(seed=_UNSEEN)
    for _ in range(299):
        seen = envs.step(act(seen))[0]
    top_speed, on_left = np.rint((seen[..., 1] + 1) * 3.5), seen[..., 2] > 0
    return [100 * on_left[top_speed == speed].mean() for speed in _TOP_SPEEDS]


def lanes(policy: str | None) -> None:
    """Draws how the agent sorts the cars into lanes."""
    figure, axes = panels(1, len(_TABULATED), (2.5, 2.7), sharey=True)
    for ax, controlled in zip(axes, _TABULATED, strict=True):
        for name, style in (("published", "^:"), ("team", "o-")):
            shares = _left_shares(_policies(policy, controlled)[name], controlled)
            print(controlled, name, np.round(shares))
            ax.plot(_TOP_SPEEDS, shares, style, color=colour_of(name), label=name)
        ax.set(xlabel="Top speed (cells/step)", xticks=_TOP_SPEEDS, ylim=(-4, 104))
        ax.set_title(f"{controlled} of {_CARS} cars controlled", loc="left", fontsize=10)
    axes[0].set_ylabel("Controlled cars on the left lane (%)")
    axes[0].legend(frameon=False)
    if not policy:
        save_picture("lane-sorting", figure)


if __name__ == "__main__":
    run_parts(
        "checks.teams", {f"teams-{part.__name__}": part for part in (rates, densities, lanes)}
    )
