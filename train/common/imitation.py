"""Starting a policy as an imitation of the task's expert (DAgger)."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from traffic_gym import baselines
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.evaluation.episodes import play_batch
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.learner import acting, episode_seed, tapered
from traffic_gym.train.common.training_roads import Practice

_ROUNDS = 5
_ROWS_A_ROUND = 200_000
_BATCH = 512
_LEARNING_RATE = 0.01
_VECTOR_PACE = 4
_SMOOTHING = 0.02  # Leaves every action some chance, for the learning that follows.


def imitate(
    practice: Practice,
    outputs: Callable[[torch.Tensor], torch.Tensor],
    parameters: Iterable[torch.Tensor],
    updates: int,
    seed: int,
) -> None:
    """Fit `outputs` (logits, or a continuous action) to the expert's actions.

    The expert drives in the first round. After that the imitation does, so that the expert also
    labels the situations that its mistakes lead to.
    """

    def imitation(rows: Array) -> Array:
        with torch.no_grad():
            found = outputs(torch.from_numpy(rows))
        return (found.argmax(-1) if task.action_count else found.clamp(-1, 1)).numpy()

    torch.set_num_threads(1)
    task = practice.informed(practice.usual)
    expert, random = baselines.make("expert", task), np.random.default_rng(seed)
    teacher, columns = expert.fitted_to(task), len(task.observation_names)
    optimizer = torch.optim.Adam(parameters)
    batch = Batch(task, max(_ROWS_A_ROUND // (task.agents * task.config.horizon), 1))
    seen, base = [], []
    for round_ in range(_ROUNDS):
        first = episode_seed(seed, 0) + (1 + round_) * 2**21  # Past those that validate.
        driver, memory = (
            acting(imitation, practice, batch) if round_ else expert,
            BatchMemory(batch),
        )
        for _, observations, _ in play_batch(batch, driver, first):
            with memory as means:
                seen.append(practice.with_means(observations.reshape(-1, columns), means))
            base.append(batch.base_observations() if task.entry.observer else observations)
        rows = np.concatenate(seen)
        inputs, labels = (
            torch.from_numpy(rows),
            torch.from_numpy(teacher(np.concatenate(base)).reshape(len(rows), -1)),
        )
        for update in range(updates // _ROUNDS):
            progress = (round_ + update * _ROUNDS / updates) / _ROUNDS
            optimizer.param_groups[0]["lr"] = tapered(_LEARNING_RATE, progress)
            picked = torch.from_numpy(random.integers(len(rows), size=_BATCH))
            guess, label = outputs(inputs[picked]), labels[picked]
            if task.action_count:
                loss = torch.nn.functional.cross_entropy(
                    guess, label[:, 0], label_smoothing=_SMOOTHING
                )
            else:
                loss = torch.nn.functional.mse_loss(guess, label)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()


def relu_outputs(layers: Iterable[Any], rows: torch.Tensor) -> torch.Tensor:
    for depth, (weights, biases) in enumerate(layers):
        rows = (rows.relu() if depth else rows) @ weights + biases
    return rows


def fit_to_expert(
    practice: Practice, start: Array, layers_of: Callable[..., Any], updates: int, seed: int
) -> Array:
    """The vector, from `start`, whose ReLU network `layers_of(vector, convert)` imitates best."""
    # Adam moves each number at the same pace, and these are larger than a layer's weights.
    scaled = torch.tensor(start / _VECTOR_PACE, dtype=torch.float32, requires_grad=True)

    def outputs(rows: torch.Tensor) -> torch.Tensor:
        return relu_outputs(layers_of(scaled * _VECTOR_PACE, torch.from_numpy), rows)

    imitate(practice, outputs, [scaled], updates, seed)
    return scaled.detach().numpy().astype(float) * _VECTOR_PACE
