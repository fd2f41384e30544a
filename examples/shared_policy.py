"""One policy for all 22 cars of Cooperative, keeping the best by a sound evaluation.

SB3's EvalCallback counts each row as an episode, but 22 rows are one road. This callback scores
whole roads. The flow swings between updates, so keeping the best policy matters.
"""

import copy

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

import traffic_gym
from traffic_gym.train import make_sb3_env

TASK = "Cooperative"
VALIDATION_SEED = 2 * 10**6  # Apart from the seeds of training, and from those of the last score.


class KeepBest(BaseCallback):
    def __init__(self, every: int, episodes: int) -> None:
        super().__init__()
        self.every, self.episodes, self.due, self.best = every, episodes, every, -float("inf")

    def _on_step(self) -> bool:
        if self.num_timesteps >= self.due:
            self.due += self.every
            result = traffic_gym.evaluate(TASK, self.model, self.episodes, VALIDATION_SEED)
            print(f"{self.num_timesteps:>9,} steps: flow {result['flow']}")
            if result["return"].mean > self.best:
                self.best = result["return"].mean
                self.weights = copy.deepcopy(self.model.policy.state_dict())
        return True


def main(steps: int = 4_000_000, episodes: int = 200, seed: int = 10**6) -> PPO:
    # A row for each of 16 x 22 cars, each paid for itself and the cars behind it. Only the rewards
    # are normalised, so that the best weights need no statistics of their own.
    env = VecNormalize(make_sb3_env(TASK, num_envs=16, reward="local", hold=2), norm_obs=False)
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=0.004,
        n_steps=32,
        batch_size=1408,
        n_epochs=3,
        gamma=0.98,
        ent_coef=0.01,
        policy_kwargs={"net_arch": [32, 32]},
        seed=seed,
    )
    callback = KeepBest(steps // 8, min(episodes, 20))
    model.learn(steps, callback).policy.load_state_dict(callback.weights)

    agent, published = (traffic_gym.evaluate(TASK, p, episodes) for p in (model, "published"))
    print("flow:", agent["flow"], "\nminus published:", (agent - published)["flow"])
    return model


if __name__ == "__main__":
    main()
