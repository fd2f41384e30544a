"""MAPPO in plain torch: Motorway's 96 cars share an actor, and a critic sees the whole road."""

import gymnasium as gym
import torch
from torch import nn

import traffic_gym
from traffic_gym import benchmark

ROADS, ROLLOUT, MINIBATCH = 32, 30, 48  # A minibatch is 48 road steps, each with all its cars.
GAMMA, LAMBDA, CLIP, ENTROPY, LEARNING_RATE = 0.95, 0.9, 0.2, 0.01, 0.005


class Actor(nn.Module):
    """A car's policy, from its own observation. A steering's and a speed's logits add up."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 3 + 8))
        # Start near a sound policy: keep the lane, and drive as fast as the road allows.
        self.layers[-1].weight.data.zero_()
        self.layers[-1].bias.data = torch.tensor([2.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4])
        self.parts = torch.cat([torch.eye(3).repeat_interleave(8, 1), torch.eye(8).repeat(1, 3)])

    def forward(self, observations, action_masks):
        logits = self.layers(3 * observations) @ self.parts
        return logits.masked_fill(~action_masks, -30).log_softmax(-1)


class Critic(nn.Module):
    """A value for each car, from its observation and a mean over all cars in the global state."""

    def __init__(self) -> None:
        super().__init__()
        self.any_car = nn.Sequential(nn.Linear(5, 16), nn.ReLU())
        self.road, self.own, self.value = nn.Linear(16, 32), nn.Linear(16, 32), nn.Linear(32, 1)

    def forward(self, observations, state):
        road = self.any_car(state.unflatten(-1, (-1, 5))).mean(-2, keepdim=True)
        return self.value((self.own(observations) + self.road(road)).relu()).squeeze(-1)


@torch.no_grad()
def collect(envs, observations, actor, critic):
    """Play a rollout. Return its last observations, and its samples as (road step, car, ...)."""
    steps = []
    for _ in range(ROLLOUT):
        seen, state, masks = map(torch.tensor, (observations, envs.state(), envs.action_masks()))
        log_probs = actor(seen, masks)
        actions = torch.multinomial(log_probs.exp().flatten(0, 1), 1).view(ROADS, -1, 1)
        observations = envs.step(actions.numpy())[0]
        rewards, chosen = torch.tensor(envs.local_rewards()).float(), log_probs.gather(-1, actions)
        steps.append((seen, state, masks, actions, chosen.squeeze(-1), rewards))
    *samples, rewards = map(torch.stack, zip(*steps, strict=True))
    last = critic(torch.tensor(observations), torch.tensor(envs.state()))
    values = torch.cat([critic(*samples[:2]), last[None]])  # An episode is only ever truncated.
    advantages = rewards - rewards.mean() + GAMMA * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * LAMBDA * advantages[step + 1]
    samples += [advantages / advantages.std(), advantages + values[:-1]]
    return observations, [part.flatten(0, 1) for part in samples]


def loss(actor, critic, entropy_bonus, seen, state, masks, actions, old, advantages, returns):
    log_probs = actor(seen, masks)
    ratio = (log_probs.gather(-1, actions).squeeze(-1) - old).exp()
    gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
    entropy = -(log_probs.exp() * log_probs).sum(-1)
    return ((critic(seen, state) - returns) ** 2 - gain - entropy_bonus * entropy).mean()


def main(rounds: int = 24, episodes: int = 200, seed: int = 10**6) -> Actor:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    envs = gym.make_vec("traffic_gym/Motorway-v0", ROADS, controlled="all").unwrapped
    actor, critic = Actor(), Critic()
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
    for done in range(rounds):  # A round is one episode on every road.
        left = 1 - done / rounds
        optimizer.param_groups[0]["lr"] = left * LEARNING_RATE
        observations, _ = envs.reset(seed=seed + ROADS * done)
        for _ in range(envs.config.horizon // ROLLOUT):
            observations, samples = collect(envs, observations, actor, critic)
            for rows in torch.randperm(ROADS * ROLLOUT).split(MINIBATCH):
                optimizer.zero_grad()
                loss(actor, critic, left * ENTROPY, *(part[rows] for part in samples)).backward()
                optimizer.step()
        print(f"Round {done + 1} ends at a mean speed of {envs.cars().speed.mean():.2f}")

    agent, published = (traffic_gym.evaluate(envs, p, episodes) for p in (actor, "published"))
    print("speed:", agent["mean_speed"], "\nminus published:", (agent - published)["mean_speed"])
    # The benchmark controls only 10 to 34 cars, among humans, whom this agent has never met.
    print(benchmark.run({"mine": actor}, ["Motorway"], episodes=episodes).markdown())
    return actor


if __name__ == "__main__":
    main()
