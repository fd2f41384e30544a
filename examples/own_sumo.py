"""An agent drives a tenth of the cars on a SUMO network: python own_sumo.py [my.sumocfg]"""

import sys
from pathlib import Path

import libsumo as sumo
import numpy as np

import traffic_gym

sim, vehicle = sumo.simulation, sumo.vehicle
ON_RAMP = Path(__file__).parent / "on_ramp" / "on_ramp.sumocfg"
MEASURES = "g of fuel a trip", "s a trip", "collisions", "% of commands that SUMO overrides"


def read(car: str) -> dict[str, float]:
    """SUMO's gaps leave out the follower's minGap, and ours lie between bumpers."""
    ahead, gap = vehicle.getLeader(car, 250) or ("", 0)
    behind, rear = vehicle.getFollower(car, 250)
    cars = {"speed": car, "ahead_speed": ahead or car, "behind_speed": behind or car}
    seen = {name: vehicle.getSpeed(one) for name, one in cars.items()}
    seen["gap"] = gap + vehicle.getMinGap(car) if ahead else np.inf
    return seen | {"behind_gap": rear + vehicle.getMinGap(behind) if behind else np.inf}


def run(config: Path | str, share: float, seed: int) -> np.ndarray:
    """Return the MEASURES. SUMO steers, and overrides a speed that is unsafe or over the limit."""
    agent, random = traffic_gym.controller("Convoy-v1", "pretrained"), np.random.default_rng(seed)
    step, chosen, asked, missed, totals = agent.step_seconds, set(), {}, [], np.zeros(4)
    options = f"--seed {seed} --step-length {step} --step-method.ballistic --no-step-log"
    sumo.start(["sumo", "-c", str(config), *options.split()])
    while sim.getMinExpectedNumber() and not 0 <= sim.getEndTime() <= sim.getTime():
        sumo.simulationStep()
        chosen |= {car for car in sim.getDepartedIDList() if random.random() < share}
        seen = {c: read(c) for c in vehicle.getIDList() if c in chosen and vehicle.getLaneID(c)}
        missed += [abs(seen[c]["speed"] - asked[c]) > 0.01 for c in seen if asked.get(c, -1) >= 0]
        readings = {name: [one[name] for one in seen.values()] for name in agent.inputs}
        for car, acceleration in zip(seen, agent.step(ids=list(seen), **readings), strict=True):
            must_leave = vehicle.getBestLanes(car)[vehicle.getLaneIndex(car)][3]
            asked[car] = -1 if must_leave else max(seen[car]["speed"] + acceleration * step, 0)
            vehicle.setSpeedMode(car, 0b11011)  # The usual checks, without the limit on braking.
            vehicle.setSpeed(car, asked[car])  # With -1, SUMO drives it.
        fuel = sum(map(sumo.edge.getFuelConsumption, sumo.edge.getIDList())) / 1000
        under_way = vehicle.getIDCount() + len(sim.getPendingVehicles())
        totals += step * fuel, step * under_way, len(sim.getCollisions()), sim.getArrivedNumber()
    sumo.close()
    return np.array([*totals[:2] / (totals[3] + under_way), totals[2], 100 * np.mean(missed or 0)])


def main(config: Path | str = ON_RAMP, seeds: int = 10) -> np.ndarray:
    none, agent = (np.array([run(config, share, s) for s in range(seeds)]) for share in (0, 0.1))
    change, error = (agent - none).mean(0), (agent - none).std(0, ddof=1) / seeds**0.5
    for row in zip(MEASURES, none.mean(0), change, error, strict=True):
        print("{1:.1f} {0}; with the agent {2:+.1f}, standard error {3:.1f}".format(*row))
    return agent - none


if __name__ == "__main__":
    main(*sys.argv[1:2])
