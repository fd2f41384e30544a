"""Pretraining a policy to imitate the task's `expert` baseline (DAgger)."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch.nn.functional import cross_entropy, mse_loss

from traffic_gym import baselines
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.evaluation.episodes import roll_out_batch
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.learner import episode_seed, network_actor, tapered
from traffic_gym.train.common.training_roads import TrainingRoads

_ROUNDS = 5
_SAMPLES_PER_ROUND = 200_000
_BATCH_SIZE = 512
_LEARNING_RATE = 0.01
_VECTOR_SCALE = 4  # A search's parameters are divided by this while Adam trains them.
_LABEL_SMOOTHING = 0.02  # Keeps every action possible, so that the RL that follows can explore.


def imitate(
    roads: TrainingRoads,
    forward: Callable[[torch.Tensor], torch.Tensor],
    parameters: Iterable[torch.Tensor],
    updates: int,
    seed: int,
) -> None:
    """Train `parameters` so that `forward` (logits or a continuous action) matches the expert.

    The expert drives in the first round. After that the student does, so that the expert also
    labels the states that the student's mistakes lead to.
    """

    def student(rows: Array) -> Array:
        with torch.no_grad():
            outputs = forward(torch.from_numpy(rows))
        return (outputs.argmax(-1) if task.action_count else outputs.clamp(-1, 1)).numpy()

    torch.set_num_threads(1)
    task = roads.with_context(roads.nominal)
    expert, random = baselines.make("expert", task), np.random.default_rng(seed)
    teacher, columns = expert.fitted_to(task), len(task.observation_names)
    optimizer = torch.optim.Adam(parameters)
    batch = Batch(task, max(_SAMPLES_PER_ROUND // (task.agents * task.config.horizon), 1))
    all_inputs, expert_inputs = [], []
    for round_ in range(_ROUNDS):
        first_seed = episode_seed(seed, 0) + (1 + round_) * 2**21  # Past the validation seeds.
        driver = network_actor(student, roads, batch) if round_ else expert
        memory = BatchMemory(batch)
        for _, observations, _ in roll_out_batch(batch, driver, first_seed):
            with memory as means:
                all_inputs.append(roads.with_means(observations.reshape(-1, columns), means))
            expert_inputs.append(batch.base_observations() if task.entry.observer else observations)
        rows = np.concatenate(all_inputs)
        inputs = torch.from_numpy(rows)
        labels = torch.from_numpy(teacher(np.concatenate(expert_inputs)).reshape(len(rows), -1))
        for update in range(updates // _ROUNDS):
            progress = (round_ + update * _ROUNDS / updates) / _ROUNDS
            optimizer.param_groups[0]["lr"] = tapered(_LEARNING_RATE, progress)
            minibatch = torch.from_numpy(random.integers(len(rows), size=_BATCH_SIZE))
            prediction, label = forward(inputs[minibatch]), labels[minibatch]
            if task.action_count:
                loss = cross_entropy(prediction, label[:, 0], label_smoothing=_LABEL_SMOOTHING)
            else:
                loss = mse_loss(prediction, label)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()


def relu_forward(layers: Iterable[Any], rows: torch.Tensor) -> torch.Tensor:
    for depth, (weights, biases) in enumerate(layers):
        rows = (rows.relu() if depth else rows) @ weights + biases
    return rows


def fit_to_expert(
    roads: TrainingRoads, start: Array, layers_of: Callable[..., Any], updates: int, seed: int
) -> Array:
    """Train the flat vector `start` by imitation. `layers_of(vector, convert)` gives its layers."""
    # A search's parameters are larger than usual weights, and Adam's steps do not grow with them.
    scaled = torch.tensor(start / _VECTOR_SCALE, dtype=torch.float32, requires_grad=True)

    def outputs(rows: torch.Tensor) -> torch.Tensor:
        return relu_forward(layers_of(scaled * _VECTOR_SCALE, torch.from_numpy), rows)

    imitate(roads, outputs, [scaled], updates, seed)
    return scaled.detach().numpy().astype(float) * _VECTOR_SCALE
