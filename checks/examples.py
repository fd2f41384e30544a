"""The results of the examples that train or plan: `python -m checks.examples`."""

import runpy
from pathlib import Path
from typing import Any

import traffic_gym
from checks.stored import Table, run_parts

_FOLDER = Path(__file__).parents[1] / "examples"
_TRAINED: dict[str, tuple[str, dict[str, Any], str]] = {
    "shared_policy": ("Cooperative", {}, "Cooperative's flow"),
    "recurrent": ("SmallRing", {}, "SmallRing's flow, in veh/h"),
    "curriculum": ("PaceCar", {"cars": 16}, "PaceCar's flow with 16 cars"),
}


def _run(script: str) -> Any:
    return runpy.run_path(str(_FOLDER / f"{script}.py"))["main"]()


def results() -> Table:
    gentle, usual = _run("gentle"), "The same training on the usual reward"
    table: Table = [
        ("Script", "Measure", "Compared with", "Difference"),
        ("gentle.py", "Hard brakings of a car in an episode", usual, str(gentle["hard_braking"])),
        ("gentle.py", "Bottleneck's flow", usual, str(gentle["flow"])),
    ]
    for script, (task, fields, measure) in _TRAINED.items():
        agent, rule = (traffic_gym.evaluate(task, p, **fields) for p in (_run(script), "published"))
        table.append((f"{script}.py", measure, "`published`", str((agent - rule)["flow"])))
    planner = _run("planner")
    for name in ("expert", "tuned"):
        lead = planner - traffic_gym.evaluate("PaceCar", name, len(planner.seeds))
        table.append(("planner.py", "PaceCar's flow", f"`{name}`", str(lead["flow"])))
    return table


if __name__ == "__main__":
    run_parts("checks.examples", {"examples": results})
