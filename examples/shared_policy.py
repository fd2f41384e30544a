"""One policy for all 29 controlled cars of Motorway, keeping the best by a sound evaluation.

SB3's EvalCallback counts each row as an episode, but 29 rows are one road. This callback scores
whole roads. PPO from scratch does not reach `published` on this task: it is a start to improve on.
"""

import copy

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import traffic_gym
from traffic_gym.train import make_sb3_env

VALIDATION_SEED = 2 * 10**6  # Apart from the seeds of training, and from those of the last score.


class KeepBest(BaseCallback):
    def __init__(self, every: int, episodes: int) -> None:
        super().__init__()
        self.every, self.episodes, self.due, self.best = every, episodes, every, -float("inf")

    def _on_step(self) -> bool:
        if self.num_timesteps >= self.due:
            self.due += self.every
            result = traffic_gym.evaluate("Motorway", self.model, self.episodes, VALIDATION_SEED)
            print(f"{self.num_timesteps:>9,} steps: mean speed {result['mean_speed']}")
            if result["return"].mean > self.best:
                self.best = result["return"].mean
                self.weights = copy.deepcopy(self.model.policy.state_dict())
        return True


def main(steps: int = 1_500_000, episodes: int = 50) -> PPO:
    env = make_sb3_env("Motorway", num_envs=16, reward="local")  # A row for each of 16 x 29 cars.
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=0.002,
        n_steps=16,
        batch_size=928,
        n_epochs=3,
        gamma=0.9,
        seed=10**6,
    )
    callback = KeepBest(steps // 4, episodes)
    model.learn(steps, callback).policy.load_state_dict(callback.weights)

    agent, published = (traffic_gym.evaluate("Motorway", p, episodes) for p in (model, "published"))
    print(
        "mean speed:", agent["mean_speed"], "\nminus published:", (agent - published)["mean_speed"]
    )
    return model


if __name__ == "__main__":
    main()
