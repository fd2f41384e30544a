"""A whole road: the Fukui-Ishibashi model, in which cars reach any speed in one step.

traffic-gym evaluate fukui:Fukui --set cars=30     # from this folder
python fukui.py                                    # checks the road
"""

import numpy as np

import traffic_gym
from traffic_gym import kit


class FukuiConfig(kit.ClosedRoadConfig):  # It brings length, cars, controlled and horizon.
    p: kit.Probability = 0.3
    """Chance that a car at top speed loses 1."""


class FukuiTask(kit.Road[FukuiConfig]):
    """Cars that accelerate at once, on a ring."""

    config_class = FukuiConfig
    recipes = ({"algorithm": "cem", "steps": 5_000_000, "practice": {"horizon": 100}},)
    action_help = "The desired speed."
    reward_help = "The mean speed of all cars over the top speed."
    v_max = 5

    def __init__(self, config: FukuiConfig) -> None:
        super().__init__(config)
        self.agents = config.agents
        self.action_parts = (self.v_max + 1,)
        self.features = (kit.Feature("speed", self.v_max), kit.Feature("gap", 20))
        self.scenery = kit.Scenery(config.length, self.v_max)
        self.driven = np.linspace(0, config.cars, self.agents, endpoint=False).astype(int)

    def start(self, noise: kit.Noise) -> dict[str, kit.Array]:
        position = noise.cells(self.config.length, self.config.cars)
        return {"position": position, "speed": np.zeros_like(position)}

    def gaps(self, state: kit.State) -> kit.Array:
        return (np.roll(state.position, -1, axis=1) - state.position - 1) % self.config.length

    def move(self, state: kit.State, actions: kit.Array, noise: kit.Noise) -> None:
        speed = np.minimum(self.gaps(state), self.v_max)
        speed[:, self.driven] = np.minimum(speed[:, self.driven], actions)
        speed -= (speed == self.v_max) & (noise.uniform(self.config.cars) < self.config.p)
        state.speed = speed
        state.position = (state.position + speed) % self.config.length

    def observe(self, state: kit.State) -> dict[str, kit.Array]:
        gap = np.minimum(self.gaps(state), 20)
        return {"speed": state.speed[:, self.driven], "gap": gap[:, self.driven]}

    def reward(self, state: kit.State) -> kit.Array:
        return state.speed.mean(axis=1) / self.v_max

    def cars(self, state: kit.State) -> kit.Cars:
        return kit.Cars.fixed(state.position, state.speed, self.driven)

    def baselines(self) -> dict[str, kit.Rule]:
        return {"published": lambda view: np.minimum(view["gap"], self.v_max)}


traffic_gym.register("Fukui", task=FukuiTask)

if __name__ == "__main__":
    kit.check_task(FukuiTask, cars=30, controlled=3)
    # Without noise the model's flow is known: min(v_max * density, 1 - density).
    densities = [0.05, 0.15, 0.2, 0.4, 0.8]
    sweep = traffic_gym.density_sweep("Fukui", "published", densities, p=0, horizon=2000)
    known = np.minimum(5 * sweep.density, 1 - sweep.density)
    print("density", sweep.density, "\nflow   ", sweep.flow.round(3), "\nknown  ", known)
    assert np.allclose(sweep.flow, known, atol=0.005)
