"""Gradient descent on Convoy's cost, by backpropagation through the road and the policy.

An update runs a few episodes with no exploration. It also runs a short *string* of controlled cars,
since a policy that has only ever followed humans may amplify its own waves.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.baselines.networks.adam import Adam, cosine_decay
from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.gradient.penalties import BOUND_PENALTIES, Penalties
from traffic_gym.roads.convoy.gradient.rollout import DifferentiableRollout, Layers, linear_rule
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import (
    array_file,
    episode_seed,
    factor_out_scaling,
    fold_in_scaling,
    input_basis,
    input_moments,
    read_arrays,
    weights_in_basis,
)
from traffic_gym.train.common.recipe import GradientRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.steady_following import Trial, draw_trials, failure_of

# The linear rule from which training starts: a (gain, target) for each observed column.
_INITIAL_GAINS = {"gap": (0.004, 50.0), "speed": (-0.08, 0.0), "ahead_speed": (0.08, 0.0)}
_OUT_SCALE = 0.1  # The action of an output of 1. Good policies use a small part of its range.
_STATE_FILE = "gradient.npz"
_STRING, _STRING_STEPS = {"cars": 20, "controlled": "all", "trucks": 0.0}, 800
_MAX_NORM = 4  # In median gradient norms. Unclipped, one near miss would decide the update.
_LEAST_MEDIAN, _LARGEST_MEDIAN = 1e-12, 1e15  # A larger one's square would overflow in Adam.
# Where gradients overflow, many finite ones are huge too, and would drown those that teach.
_MEDIAN_AFTER_OVERFLOW = 10.0
_DRAWN_ROADS = 4  # Random configs per update. Building one takes as long as an episode on it.


class GradientLearner:
    def __init__(
        self,
        roads: TrainingRoads,
        recipe: GradientRecipe,
        seed: int,
        saved: Files,
        pool: JobPool,
        start: Network | None,
    ) -> None:
        self._roads, self._recipe, self._seed, self._pool = roads, recipe, seed, pool
        self._model = _Model(roads, recipe, seed, start)
        self._adam = Adam(len(self._model.weights))
        self._penalties = BOUND_PENALTIES._replace(**roads.penalties)
        self._norms = np.zeros(2)  # The median gradient norm: on the road, and in the string.
        self._overflows = self._episodes = 0  # Those that overflowed, and all that were played.
        if state := read_arrays(saved, _STATE_FILE):
            self._model.weights[:], self._adam.moments[:] = state["weights"], state["moments"]
            self._adam.steps = int(state["updates"])
            self._norms = state["lengths"]
            self._overflows, self._episodes = map(int, state.get("overflows", (0, 0)))

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, task = self._recipe, self._roads.nominal
        update_steps = recipe.episodes * task.agents * task.config.horizon
        while (done := self._adam.steps * update_steps) < recipe.steps:
            rate = cosine_decay(recipe.learning_rate, done / recipe.steps)
            self._adam.step(self._model.weights, self._gradient(self._adam.steps + 1), rate)
            report(done + update_steps)
        if self._overflows:
            warnings.warn(
                f"The gradient overflowed in {self._overflows:,} of {self._episodes:,} episodes, "
                "which taught the policy nothing. If that is many, the policy may be poor.",
                stacklevel=1,
            )

    def network(self) -> Network:
        return self._model.network()

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        weights, adam = self._model.weights, self._adam
        state = {"moments": adam.moments, "updates": adam.steps, "lengths": self._norms}
        state["overflows"] = self._overflows, self._episodes
        return {_STATE_FILE: array_file(weights=weights, **state)}

    def _gradient(self, update: int) -> Array:
        roads, recipe = self._roads, self._recipe
        random, seed = np.random.default_rng([self._seed, update]), episode_seed(self._seed, update)
        tasks = [roads.nominal]
        if roads.is_random:
            tasks = [roads.draw(random) for _ in range(min(_DRAWN_ROADS, recipe.episodes))]
        tasks = [self._with_min_noise(road) for road in tasks]
        groups = []
        for index, road in enumerate(tasks):
            groups.append(Episodes(road, road, seed, (recipe.episodes + index) // len(tasks)))
            seed += groups[-1].episodes
        gradient = self._cost_gradient(groups, seed)
        if recipe.steady_time_gaps:
            gradient += self._trials_gradient(draw_trials(road, random, seed), road)
        return gradient

    def _cost_gradient(self, groups: list["Episodes"], seed: int) -> Array:
        recipe, road = self._recipe, groups[-1].road
        if not recipe.string_weight:
            return self._clipped_mean(self.gradients(groups), 0)
        string = with_fields(road, _STRING | {"horizon": min(_STRING_STEPS, road.config.horizon)})
        found = self.gradients([*groups, Episodes(string, road, seed, -(-recipe.episodes // 4))])
        own, of_string = found[: recipe.episodes], found[recipe.episodes :]
        return self._clipped_mean(own, 0) + recipe.string_weight * self._clipped_mean(of_string, 1)

    def _trials_gradient(self, trials: list[Trial], road: Task[Any]) -> Array:
        """Sum the failed trials' gradients. A complete failure's gets the cost's median norm."""
        policy, total = self._policy_on(road), np.zeros_like(self._model.weights)
        jobs = [(trial, *policy, self._recipe.steady_time_gaps) for trial in trials]
        for failure, layers in self._pool.map(failure_of, jobs):
            if not failure:
                continue
            gradient = self._flat(layers, road).astype(float)
            if 0 < (norm := np.linalg.norm(gradient)) < np.inf:
                total += failure * self._norms[0] / norm * gradient
        return total

    def _with_min_noise(self, road: Task[Any]) -> Task[Any]:
        least = self._recipe.least_noise
        fields = {"sensor_noise": least} if road.config.sensor_noise < least else {}
        return with_fields(road, fields)

    def gradients(self, groups: list["Episodes"]) -> list[Array]:
        """Return each episode's gradient of the cost per second, in order."""
        jobs, owners = [], []
        for group in groups:
            policy = self._policy_on(group.context_from)
            for part in self._pool.slices(group.episodes, 1):
                seeds = range(group.seed, group.seed + group.episodes)[part]
                jobs.append((group.road, *policy, self._penalties, seeds))
                owners.append(group)
        return [
            self._flat(layers, group.context_from) / group.road.config.seconds
            for group, episodes in zip(owners, self._pool.map(_differentiate, jobs), strict=True)
            for layers in episodes
        ]

    def _policy_on(self, road: Task[Any]) -> tuple[Layers, tuple[Array, Array]]:
        """Return the layers, with `road`'s context inputs folded in, and the running means."""
        network = replace(self.network(), told=self._roads.told).for_config(road.config)
        columns, seconds = self._roads.means.flat
        return network.layers, (columns, seconds[0])

    def _flat(self, by_layer: Layers, road: Task[Any]) -> Array:
        """Turn the gradients of the layers of `_policy_on(road)` into that of the flat weights."""
        ((weights, biases), *later), context = by_layer, self._roads.told.inputs(road.config)
        first = np.vstack([weights, np.outer(context, biases)]), biases
        return self._model.gradient([first, *later])

    def _clipped_mean(self, gradients: list[Array], kind: int) -> Array:
        """Clip and average. A gradient that overflowed, as behind unstable drivers, counts as 0."""
        each = np.array(gradients, float)
        finite = each[np.isfinite(each).all(axis=1)]
        self._count_overflows(len(each) - len(finite), len(each))
        if not len(finite):
            return np.zeros(each.shape[1], np.float32)
        norms = np.maximum(np.linalg.norm(finite, axis=1), 1e-30)
        # An older checkpoint may hold a median that was taken from an overflow, as if that were 0.
        median = self._norms[kind] if self._norms[kind] > _LEAST_MEDIAN else norms.min()
        median = min(median, _MEDIAN_AFTER_OVERFLOW if self._overflows else _LARGEST_MEDIAN)
        # A running estimate of the median, which moves by at most a tenth in an update.
        self._norms[kind] = median * np.exp(0.1 * np.sign(norms - median).mean())
        return (np.minimum(_MAX_NORM * median / norms, 1) @ finite / len(each)).astype(np.float32)

    def _count_overflows(self, overflows: int, episodes: int) -> None:
        if overflows and not self._overflows:
            warnings.warn(
                "An episode's gradient overflowed, as it does behind unstable drivers, and is left "
                "out. If many do, use a shorter step_seconds, shorter episodes, or es.",
                stacklevel=1,
            )
        self._overflows += overflows
        self._episodes += episodes


class Episodes(NamedTuple):
    """Consecutive episodes on one road."""

    road: Task[Any]
    context_from: Task[Any]  # The road whose config gives the policy's context inputs.
    seed: int  # Of the first episode.
    episodes: int


def _differentiate(
    road: Task[Any], layers: Layers, means: tuple[Array, Array], penalties: Penalties, seeds: range
) -> list[Layers]:
    """Play an episode for each seed, and return the gradients of its cost by the layers."""
    batch, rollout = Batch(road, len(seeds)), DifferentiableRollout(road, layers, means)
    batch.reset(seeds.start)
    found = []
    for env in range(len(seeds)):
        rollout.run(batch.roads.state, env)
        found.append(rollout.differentiate(penalties)[0])
    return found


class _Model:
    """The policy network, with its weights as one flat vector on standardised inputs."""

    def __init__(
        self, roads: TrainingRoads, recipe: GradientRecipe, seed: int, start: Network | None
    ) -> None:
        first = start or _initial_policy(roads)
        self._basis = input_basis(roads)
        self._moments = input_moments(roads, seed, recipe.standardize, first, self._basis)
        self._shapes = list(pairwise([roads.inputs, *recipe.hidden, 1]))
        (weights, biases), *later = first.layers
        unmixed = weights_in_basis(self._basis, weights), biases
        layers = _rescaled(factor_out_scaling([unmixed, *later], *self._moments), 1 / _OUT_SCALE)
        self.weights = _flatten(layers if start else self._initial_layers(layers[0], seed))

    def network(self) -> Network:
        """Return the equivalent network on raw inputs."""
        layers, flat = [], self.weights.copy()
        for inputs, units in self._shapes:
            weights, biases, flat = np.split(flat, [inputs * units, (inputs + 1) * units])
            layers.append((weights.reshape(inputs, units), biases))
        (weights, biases), *later = fold_in_scaling(_rescaled(layers, _OUT_SCALE), *self._moments)
        return Network(((self._basis @ weights, biases), *later), "relu", "clip")

    @np.errstate(over="ignore", invalid="ignore")  # The learner reports overflows itself.
    def gradient(self, by_layer: Layers) -> Array:
        """Turn the gradients of the layers of `network()` into that of the flat weight vector."""
        ((weights, biases), *later), (mean, spread) = by_layer, self._moments
        weights = (self._basis.T @ weights - np.outer(mean, biases)) / spread[:, None]
        return _flatten(_rescaled([(weights, biases), *later], _OUT_SCALE))

    def _initial_layers(self, rule: Layer, seed: int) -> Layers:
        """Return layers that compute `rule` with two units each. The others have no effect yet."""
        random, layers = np.random.default_rng([seed, 0]), []
        carried, bias = rule
        for inputs, units in self._shapes[:-1]:
            weights = random.standard_normal((inputs, units)) / inputs**0.5
            biases = 0.5 * random.standard_normal(units)
            weights[:, :2], biases[:2] = carried * [1, -1], bias * [1, -1]
            layers.append((weights, biases))
            carried, bias = np.pad([1.0, -1.0], (0, units - 2))[:, None], np.zeros(1)
        return [*layers, (carried, bias)]


def _initial_policy(roads: TrainingRoads) -> Network:
    """Return the first policy. If the recipe ignores a column, its fastest mean stands in."""
    rule, biases = linear_rule(roads.real, _INITIAL_GAINS)
    weights = np.pad(rule, ((0, roads.inputs - roads.observed), (0, 0)))
    columns, (seconds,) = roads.means.flat
    for column in roads.ignored:
        own = np.flatnonzero(columns == column)
        weights[roads.observed + own[seconds[own].argsort()[:1]]] = rule[column]
        weights[column] = 0
    return Network(((weights, biases),), "relu", "clip")


def _rescaled(layers: Layers, factor: float) -> Layers:
    *hidden, (weights, biases) = layers
    return [*hidden, (factor * weights, factor * biases)]


def _flatten(layers: Layers) -> Array:
    return np.concatenate([part.ravel() for layer in layers for part in layer], dtype=np.float32)
