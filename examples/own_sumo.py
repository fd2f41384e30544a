"""An agent drives a tenth of the cars on a SUMO network: python own_sumo.py [my.sumocfg]"""

import sys
from pathlib import Path

import libsumo as sumo
import numpy as np
from libsumo import simulation, vehicle

import traffic_gym

ON_RAMP = Path(__file__).parent / "on_ramp" / "on_ramp.sumocfg"
MEASURES = "g of fuel a trip", "s a trip", "collisions"


def read(car: str) -> dict[str, float]:
    """SUMO's gaps leave out the follower's minGap, and ours lie between bumpers."""
    ahead, gap = vehicle.getLeader(car, 250) or ("", 0)
    behind, rear = vehicle.getFollower(car, 250)
    cars = {"speed": car, "ahead_speed": ahead or car, "behind_speed": behind or car}
    seen = {name: vehicle.getSpeed(one) for name, one in cars.items()}
    seen["gap"] = gap + vehicle.getMinGap(car) if ahead else np.inf
    return seen | {"behind_gap": rear + vehicle.getMinGap(behind) if behind else np.inf}


def run(config: Path | str, share: float, seed: int) -> np.ndarray:
    """A trip's mean fuel and time, and the collisions. SUMO changes lanes and checks safety."""
    agent, random = traffic_gym.controller("Convoy-v1", "pretrained"), np.random.default_rng(seed)
    step, chosen, trips, totals = agent.step_seconds, set(), 0, np.zeros(3)
    options = f"--seed {seed} --step-length {step} --step-method.ballistic --no-step-log"
    sumo.start(["sumo", "-c", str(config), *options.split()])
    while simulation.getMinExpectedNumber():
        sumo.simulationStep()
        chosen |= {car for car in simulation.getDepartedIDList() if random.random() < share}
        seen = {car: read(car) for car in vehicle.getIDList() if car in chosen}
        readings = {name: [one[name] for one in seen.values()] for name in agent.inputs}
        for car, acceleration in zip(seen, agent.step(ids=list(seen), **readings), strict=True):
            speed = max(seen[car]["speed"] + acceleration * step, 0)
            must_leave = vehicle.getBestLanes(car)[vehicle.getLaneIndex(car)][3]
            vehicle.setSpeedMode(car, 0b11011)  # The usual checks, without the limit on braking.
            vehicle.setSpeed(car, -1 if must_leave else speed)  # With -1, SUMO drives it.
        fuel = sum(map(sumo.edge.getFuelConsumption, sumo.edge.getIDList())) / 1000
        under_way = vehicle.getIDCount() + len(simulation.getPendingVehicles())
        totals += step * fuel, step * under_way, len(simulation.getCollisions())
        trips += simulation.getArrivedNumber()
    sumo.close()
    return totals / [trips, trips, 1]


def main(config: Path | str = ON_RAMP, seeds: int = 10) -> np.ndarray:
    none, agent = (np.array([run(config, share, s) for s in range(seeds)]) for share in (0, 0.1))
    change, error = (agent - none).mean(0), (agent - none).std(0, ddof=1) / seeds**0.5
    for row in zip(MEASURES, none.mean(0), change, error, strict=True):
        print("{1:.1f} {0}; with the agent {2:+.1f}, standard error {3:.1f}".format(*row))
    return agent - none


if __name__ == "__main__":
    main(*sys.argv[1:2])
