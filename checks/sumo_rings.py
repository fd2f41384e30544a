"""The tables of docs/sumo.md: `python -m checks.sumo_rings`. It takes about ten minutes."""

from typing import Any

from traffic_gym import sumo
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.storage.tables import markdown_table

RINGS = [
    ("sluggish", 30, 18.75),
    ("sluggish", 36, 15),
    ("sluggish", 44, 12.5),
    ("late", 44, 12.5),
    ("late", 50, 12.5),
    ("late", 36, 15),
    ("krauss", 44, 12.5),
]
POLICIES = ("expert", "pretrained")


def gain(result: Evaluation, none: Evaluation, metric: str) -> str:
    mean, low, high = (100 * end / none[metric].mean for end in (result - none)[metric])
    return f"{mean:+z.0f}% [{low:+z.0f}, {high:+z.0f}]"


def main() -> None:
    flows, fuels, alike, collisions = [], [], [], 0.0
    for drivers, cars, top_speed in RINGS:
        ring: dict[str, Any] = {"drivers": drivers, "cars": cars, "top_speed": top_speed}
        name, speed = f"{drivers}, {cars} cars, {top_speed} m/s", sumo.tune_stopper(**ring)
        policies: list[Any] = ["none", *POLICIES, sumo.FollowerStopper(speed)]
        none, *others = results = [sumo.evaluate(policy, **ring) for policy in policies]
        collisions += sum(result.samples["collisions"].sum() for result in results)
        flows.append(
            [
                name,
                f"{none['flow'].mean:.0f}",
                *(gain(r, none, "flow") for r in others),
                f"{speed:g}",
            ]
        )
        fuels.append([name, f"{none['fuel'].mean:.0f}", *(gain(r, none, "fuel") for r in others)])
        same = (sumo.evaluate(policy, 1, spread=0, **ring) for policy in ("none", "pretrained"))
        alike.append([name, *(f"{r['flow'].mean:.0f} ({r['fuel'].mean:.0f})" for r in same)])
    names = ["none", *POLICIES, "follower-stopper"]
    print(markdown_table(["Flow, cars an hour", *names, "its m/s"], flows))
    print(markdown_table(["Fuel, g/km", *names], fuels))
    print(markdown_table(["Flow (fuel) with spread 0", "none", "pretrained"], alike))
    print(f"Collisions: {collisions:g}")


if __name__ == "__main__":
    main()
