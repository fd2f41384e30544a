"""The `Learner` protocol, and the seeds, input scaling and state files that learners share."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from traffic_gym import baselines
from traffic_gym.baselines.networks.network import Layer, Network, NetworkPolicy
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvLike, config_class_of
from traffic_gym.evaluation.episodes import roll_out_batch
from traffic_gym.storage.files import Files
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.training_roads import TrainingRoads

MAX_SEED = 2**32 - 1
_TOP_SPEED_BONUS = 3.0  # Added to the logit of the top-speed action by `prefer_top_speed`.
_ROADS_FOR_MOMENTS = 12
_MIN_ACTION_STD = 0.01


class _Unset:
    def __repr__(self) -> str:
        return "None"


UNSET: Any = _Unset()  # Acts as None, but shows that the caller gave no value.


def pool_arguments(env: EnvLike, fields: dict[str, Any], **given: Any) -> list[Any]:
    """Return the values of `workers` and `scheduler`. A road's own field of that name takes one."""
    own = config_class_of(env).model_fields
    fields |= {name: value for name, value in given.items() if name in own and value is not UNSET}
    return [None if name in own or value is UNSET else value for name, value in given.items()]


class Learner(Protocol):
    def learn(self, report: Callable[[int], None]) -> None:
        """Train to the recipe's end. Call `report(steps done)` whenever it is safe to save."""

    def network(self) -> Network:
        """Return the current policy, without exploration."""

    def model_files(self) -> Files:
        """Return the files, such as model.zip, that a run keeps beside the policy's weights."""
        return {}

    def snapshot(self) -> Files:
        """Return the files from which the constructor resumes, as its argument `saved`."""


def episode_seed(seed: int, stream: int) -> int:
    """Return the first seed of a stream, which is a block of 2^24 env seeds.

    Stream 0 is for validation, and the others are for training. All lie far above the benchmark's
    seeds, and any that a user would evaluate on.
    """
    return (1 << 96) + (seed << 64) + (stream << 24)


def input_moments(
    roads: TrainingRoads,
    seed: int,
    standardize: bool,
    driver: Network | None = None,
    basis: Array | None = None,
) -> tuple[Array, Array]:
    """Return the mean and standard deviation of each input, or each column of `inputs @ basis`.

    They are measured while `driver` drives or, without one, the task's first reference baseline.
    """
    columns, random = roads.inputs, np.random.default_rng([seed, 0, 0])
    if not standardize:
        return np.zeros(columns, np.float32), np.ones(columns, np.float32)
    sums, count = np.zeros((2, columns)), 0
    for _ in range(_ROADS_FOR_MOMENTS if roads.is_random else 1):
        task = roads.with_context(roads.draw(random))
        policy = baselines.make(baselines.references(task)[0], task)
        envs = 2 if roads.is_random else 16
        batch = Batch(task if driver else policy.acting_task(task), envs)
        actor = network_actor(driver, roads, batch) if driver else policy
        memory = BatchMemory(batch)
        for _, observations, _ in roll_out_batch(batch, actor, episode_seed(seed, 0)):
            observed = observations.reshape(batch.size * task.agents, -1)
            with memory as means:
                rows = roads.with_means(observed, means).astype(float)
            rows = rows[observed.any(axis=1)] if task.has_slots else rows
            rows = rows if basis is None else rows @ basis
            sums += rows.sum(axis=0), (rows**2).sum(axis=0)
            count += len(rows)
    mean, mean_square = sums / max(count, 1)
    std = np.sqrt(np.maximum(mean_square - mean**2, 0))
    return mean.astype(np.float32), np.where(std < 1e-3, 1, std).astype(np.float32)


def input_basis(roads: TrainingRoads) -> Array:
    """Return the matrix that decorrelates the inputs, as `inputs @ basis`.

    A column and its running means move almost as one, so a learner would hardly tell them apart.
    The column therefore becomes its difference from the fastest mean, and each mean its difference
    from the next slower one. The slowest mean stays. Ignored columns become 0.
    """
    basis, (seconds, columns) = np.eye(roads.inputs, dtype=np.float32), roads.means
    faster = np.array(columns)
    for index in np.argsort(seconds):
        slower = roads.observed + index * len(columns) + np.arange(len(columns))
        basis[slower, faster], faster = -1, slower
    basis[:, roads.ignored] = 0
    return basis


def weights_in_basis(basis: Array, weights: Array) -> Array:
    """Convert weights for the raw inputs into equivalent weights for `inputs @ basis`."""
    unused = np.diag(~basis.any(axis=0))
    return np.linalg.solve(basis + unused, weights)


def network_actor(
    network: Callable[[Array], Array], roads: TrainingRoads, batch: Batch
) -> Callable[[Array], Array]:
    """Wrap a network as a policy for one episode of `batch`, adding the running means."""
    memory, columns = BatchMemory(batch), len(batch.task.observation_names)

    def act(observations: Array) -> Array:
        with memory as means:
            rows = roads.with_means(observations.reshape(-1, columns), means)
        return network(rows).reshape(batch.no_actions.shape)

    return act


class FineTuning(NamedTuple):
    """The exploration and learning rate with which to fine-tune a continuous policy.

    A recipe's settings suit actions that fill [-1, 1]. Platoon's `pretrained` uses a thirtieth of
    that range, so the usual noise would drown its actions, and the usual updates its weights.
    """

    log_std: float  # Of the exploration noise at the start.
    rate_factor: float  # The share of the learning rate that the policy's layers get.

    @classmethod
    def of(cls, start: Network, roads: TrainingRoads, seed: int) -> Self:
        """Measure the std of `start`'s actions. The noise is std / 4, and `rate_factor` std^2."""
        task = roads.nominal
        steps = roll_out_batch(Batch(task, 16), NetworkPolicy(start, task), episode_seed(seed, 0))
        std = max(float(np.std([actions for actions, _, _ in steps][1:])), _MIN_ACTION_STD)
        return cls(math.log(std / 4), std**2)


def fold_in_scaling(layers: Sequence[Layer], mean: Array, std: Array) -> tuple[Layer, ...]:
    """Fold the scaling (x - mean) / std into the first layer, so that the layers take x."""
    (weights, biases), *later = layers
    weights = weights / std[:, None]
    return (weights, biases - (mean @ weights).reshape(biases.shape)), *later


def factor_out_scaling(layers: Sequence[Layer], mean: Array, std: Array) -> tuple[Layer, ...]:
    """Convert layers that take x into layers that take (x - mean) / std."""
    return fold_in_scaling(layers, -mean / std, 1 / std)


def options_of_actions(parts: Sequence[int]) -> Array:
    """Return an (option, action) matrix, with a 1 where an action takes that option of a part.

    The options are those of all parts in turn: on Motorway, three steerings and eight speeds.
    """
    taken = np.indices(parts).reshape(len(parts), -1)
    rows = [
        np.eye(count, dtype=np.float32)[:, own] for count, own in zip(parts, taken, strict=True)
    ]
    return np.vstack(rows)


def prefer_top_speed(last_biases: Any, task: Task[Any]) -> None:
    last_biases[task.action_parts[-1] - 1] += _TOP_SPEED_BONUS


def tapered(first: float, progress: float) -> float:
    """Decay linearly from `first` to a tenth of it, as `progress` goes from 0 to 1."""
    return first * (1 - 0.9 * min(progress, 1))


def array_file(**arrays: Any) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def read_arrays(saved: Files, name: str) -> dict[str, Array]:
    """Return the arrays that `array_file` stored under `name`. A new run has none."""
    if name not in saved:
        return {}
    with np.load(io.BytesIO(saved[name]), allow_pickle=False) as state:
        return dict(state)
