"""Scoring a plain torch module. This one copies the expert; yours can come from anywhere."""

import gymnasium as gym
import torch

import traffic_gym
from traffic_gym import baselines, benchmark


def main(updates: int = 2000, episodes: int = 200) -> benchmark.Results:
    torch.manual_seed(0)
    envs = gym.make_vec("traffic_gym/PaceCar-v0", 256, horizon=200)
    inputs, actions = envs.single_observation_space.shape[0], envs.single_action_space.n
    network = torch.nn.Sequential(
        torch.nn.Linear(inputs, 32), torch.nn.ReLU(), torch.nn.Linear(32, actions)
    )

    expert, optimizer = baselines.make("expert", envs), torch.optim.Adam(network.parameters(), 0.03)
    observations, _ = envs.reset(seed=10**6)
    for _ in range(updates):
        wanted = expert(observations)
        loss = torch.nn.functional.cross_entropy(
            network(torch.tensor(observations)), torch.tensor(wanted)
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        observations = envs.step(wanted)[0]

    # A module that returns logits takes the best action, unless it is told to sample.
    entries = {"best": network, "sampled": traffic_gym.Agent(network, deterministic=False)}
    results = benchmark.run(entries, ["PaceCar"], transfer=False, episodes=episodes)
    print(results.markdown())
    return results


if __name__ == "__main__":
    main()
