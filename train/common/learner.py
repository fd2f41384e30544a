"""What the training loop needs from an algorithm, and what all algorithms share."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from traffic_gym import baselines
from traffic_gym.baselines.networks.network import Layer, Network, NetworkPolicy
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.episodes import play_batch
from traffic_gym.storage.files import Files
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.training_roads import Practice

MAX_SEED = 2**32 - 1
# Exploration round an imitation of a continuous expert. From scratch it is 0.
CAREFUL_LOG_SPREAD = -2.5
_PREFERENCE = 3.0  # Logits.
_ROADS_FOR_MOMENTS = 12
_LEAST_SPREAD = 0.01


class Learner(Protocol):
    def learn(self, report: Callable[[int], None]) -> None:
        """Train to the recipe's end, reporting the steps done whenever it is safe to save."""

    def network(self) -> Network:
        """The present policy, without exploration."""

    def model_files(self) -> Files:
        """What a run folder keeps of the present policy, beside its plain arrays."""

    def snapshot(self) -> Files:
        """What the learner's constructor needs to go on from here."""


def episode_seed(seed: int, stream: int) -> int:
    """The first of 2^24 env seeds that a run owns. Stream 0 validates; the others train.

    They lie far above the benchmark's seeds and any that a user would evaluate on.
    """
    return (1 << 96) + (seed << 64) + (stream << 24)


def input_moments(
    practice: Practice,
    seed: int,
    standardize: bool,
    driven_by: Network | None = None,
    basis: Array | None = None,
) -> tuple[Array, Array]:
    """The mean and spread by which to scale each input, or each column of `inputs @ basis`.

    They are those under the task's first reference, unless the cars are `driven_by` a network.
    """
    columns, random = practice.inputs, np.random.default_rng([seed, 0, 0])
    if not standardize:
        return np.zeros(columns, np.float32), np.ones(columns, np.float32)
    sums, count = np.zeros((2, columns)), 0
    for _ in range(_ROADS_FOR_MOMENTS if practice.is_random else 1):
        task = practice.informed(practice.draw(random))
        policy = baselines.make(baselines.references(task)[0], task)
        batch = Batch(
            task if driven_by else policy.acting_task(task), 2 if practice.is_random else 16
        )
        actor = acting(driven_by, practice, batch) if driven_by else policy
        memory = BatchMemory(batch)
        for _, observations, _ in play_batch(batch, actor, episode_seed(seed, 0)):
            seen = observations.reshape(batch.size * task.agents, -1)
            with memory as means:
                rows = practice.with_means(seen, means).astype(float)
            rows = rows[seen.any(axis=1)] if task.has_slots else rows
            rows = rows if basis is None else rows @ basis
            sums += rows.sum(axis=0), (rows**2).sum(axis=0)
            count += len(rows)
    mean, mean_square = sums / max(count, 1)
    spread = np.sqrt(np.maximum(mean_square - mean**2, 0))
    return mean.astype(np.float32), np.where(spread < 1e-3, 1, spread).astype(np.float32)


def input_basis(practice: Practice) -> Array:
    """A matrix that keeps a column's slowest mean, and takes the next slower one from each other.

    The means themselves move almost as one, and a learner would hardly tell them apart. An ignored
    column becomes 0.
    """
    basis, (seconds, columns) = np.eye(practice.inputs, dtype=np.float32), practice.means
    faster = np.array(columns)
    for index in np.argsort(seconds):
        own = practice.observed + index * len(columns) + np.arange(len(columns))
        basis[own, faster], faster = -1, own
    basis[:, practice.ignored] = 0
    return basis


def on_basis(basis: Array, weights: Array) -> Array:
    """The weights that do to `inputs @ basis` what these do to the inputs."""
    unused = np.diag(~basis.any(axis=0))
    return np.linalg.solve(basis + unused, weights)


def acting(
    network: Callable[[Array], Array], practice: Practice, batch: Batch
) -> Callable[[Array], Array]:
    """The network as a function of the observations of an `informed` batch, for one episode."""
    memory, seen = BatchMemory(batch), len(batch.task.observation_names)

    def act(observations: Array) -> Array:
        with memory as means:
            rows = practice.with_means(observations.reshape(-1, seen), means)
        return network(rows).reshape(batch.no_actions.shape)

    return act


class Caution(NamedTuple):
    """How to go on from a continuous policy without wrecking it.

    The settings of a run suit actions that fill [-1, 1]. Platoon's `pretrained` uses a thirtieth
    of that, so such noise would drown its actions, and such steps its weights.
    """

    log_spread: float  # Of the first exploration.
    pace: float  # The share of the learning rate that the policy's layers get.

    @classmethod
    def of(cls, start: Network, practice: Practice, seed: int) -> Self:
        """A quarter of the spread of its own actions, and their variance."""
        task = practice.usual
        steps = play_batch(Batch(task, 16), NetworkPolicy(start, task), episode_seed(seed, 0))
        spread = max(float(np.std([actions for actions, _, _ in steps][1:])), _LEAST_SPREAD)
        return cls(math.log(spread / 4), spread**2)


def on_raw_inputs(layers: Sequence[Layer], mean: Array, spread: Array) -> tuple[Layer, ...]:
    """The layers that do to x what `layers` do to (x - mean) / spread."""
    (weights, biases), *later = layers
    weights = weights / spread[:, None]
    return (weights, biases - (mean @ weights).reshape(biases.shape)), *later


def on_scaled_inputs(layers: Sequence[Layer], mean: Array, spread: Array) -> tuple[Layer, ...]:
    """The inverse of `on_raw_inputs`."""
    return on_raw_inputs(layers, -mean / spread, 1 / spread)


def prefer_top_speed(last_biases: Any, task: Task[Any]) -> None:
    last_biases[task.action_parts[-1] - 1] += _PREFERENCE


def tapered(first: float, progress: float) -> float:
    """Falls linearly from `first` to a tenth of it as `progress` goes from 0 to 1."""
    return first * (1 - 0.9 * min(progress, 1))
