"""Multi-agent PPO (`mappo`; Yu et al., 2022): one actor that all cars share, and a central critic.

It is `batch-ppo` with other advantages, which `central_critic.py` explains. The actor sees only a
car's own observation, so the critic is not needed once training has ended.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.batch.rows import CarRows, RowStep
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import options_of_actions
from traffic_gym.train.common.recipe import MappoRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.ppo.actor_critic import VF_COEF, Losses, PpoModel, Samples
from traffic_gym.train.ppo.batch_ppo import BatchPpo, BatchPpoLearner, explained_variance
from traffic_gym.train.ppo.central_critic import (
    CarValues,
    Critic,
    Moment,
    RoadValues,
    advantages_of,
)
from traffic_gym.train.ppo.dense import as_columns
from traffic_gym.train.ppo.surroundings import FEATURES
from traffic_gym.train.ppo.training_rows import TrainingRows

# The critic learns from only this share of the cars, since neighbours are much alike.
_CRITIC_SHARE = 0.25
_FIRST_OPTION_BONUS, _TOP_SPEED_BONUS = 2.0, 4.0  # The logits that `start_fast` begins with.


class MappoLearner(BatchPpoLearner):
    _recipe: MappoRecipe
    _ppo: "Mappo"

    def network(self) -> Network:
        """Return the policy, whose last layer adds up the heads to a score for every action."""
        network, options = super().network(), self._ppo.model.options
        *hidden, (weights, biases) = network.layers
        return replace(network, layers=(*hidden, (weights @ options, biases @ options)))

    def model_files(self) -> Files:
        return {}  # SB3 has no model with a central critic.

    def _make_rows(self) -> TrainingRows:
        return TeamRows(self._roads, self._recipe)

    def _make_ppo(self, activation: str, random: np.random.Generator) -> BatchPpo:
        task, recipe, envs = self._roads.nominal, self._recipe, self._envs
        assert isinstance(envs, TeamRows)
        # A trained policy scores each whole action, which separate heads could not reproduce.
        parts = (task.action_count,) if self._is_pretrained else task.action_parts
        outputs = parts if task.action_count else task.action_numbers
        actor = Actor(self._roads.inputs, recipe.hidden, outputs, activation, random)
        critic = Critic(envs.critic_inputs, random)
        return Mappo(recipe, actor, critic, *self._moments, len(self._roads.critic_told.names))

    def _prefer_top_speed(self) -> None:
        if self._is_pretrained:
            return super()._prefer_top_speed()
        biases, parts = self._actor[-1][1], self._roads.nominal.action_parts
        biases[np.cumsum([0, *parts])[:-2]] += _FIRST_OPTION_BONUS
        biases[-1] += _TOP_SPEED_BONUS

    def _rollout_bytes(self) -> int:
        roads, recipe = self._roads, self._recipe
        cars = max(Batch(roads.nominal, 1).cars().id.shape[1], roads.most_agents)
        return super()._rollout_bytes() + recipe.envs * cars * recipe.n_steps * 8 * (FEATURES + 8)


class TeamRows(TrainingRows):
    """Training rows that also keep, for each batch, a record of what the critic sees."""

    def __init__(self, roads: TrainingRoads, recipe: MappoRecipe) -> None:
        super().__init__(roads, recipe.envs, CarRows("team", recipe.hold))
        self._window, self.by_car = recipe.credit, roads.nominal._reward_splits
        context = len(roads.told.names) + len(roads.critic_told.names)
        kind = CarValues if self.by_car else RoadValues
        self.critic_inputs = kind.inputs(self._columns + context, context)
        self.records: dict[Batch, CarValues | RoadValues] = {}

    def restart(self, seed: int, stream: int) -> None:
        super().restart(seed, stream)
        self.records = {}
        for batch, part in zip(self._batches, self._parts, strict=True):
            context = self.rows[part.start, self._columns :].copy()
            record = CarValues(batch, context, self._window) if self.by_car else RoadValues(batch)
            record.after_decision(self.rows[part], np.zeros(batch.size))
            self.records[batch] = record

    def _step_batch(self, batch: Batch, part: slice, actions: Array) -> RowStep:
        record = self.records[batch]
        step = self._car_rows.step(batch, actions, record.after_road_step)
        self._write_rows(batch, part, step.observations)
        record.after_decision(self.rows[part], step.rewards[:: batch.task.agents])
        return step


class Actor(PpoModel):
    """A policy without a value. `outputs` is a Gaussian's dimension, or the sizes of the heads.

    A head scores the options of one part of an action, such as the steering. An action's logit is
    the sum of its parts' scores, so each part is drawn independently.
    """

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int],
        outputs: Sequence[int] | int,
        activation: str,
        random: np.random.Generator,
    ) -> None:
        if isinstance(outputs, int):
            choices, numbers, self.options = 0, outputs, np.eye(outputs, dtype=np.float32)
        else:
            self.options = options_of_actions(outputs)
            choices, numbers = self.options.shape[1], 1
        gains = [0.01] * len(self.options)
        super().__init__(inputs, choices, numbers, [(inputs, gains)], hidden, activation, random)

    def _forward(self, rows: Array) -> tuple[Array, Array]:
        outputs = self.options.T @ self.actor.forward(as_columns(rows)[: self.inputs])
        return outputs, np.zeros(len(rows), np.float32)

    def _backward(self, grad: Array) -> None:
        self.actor.backward(self.options @ grad[:-1])


class Mappo(BatchPpo):
    model: Actor

    def __init__(
        self,
        recipe: MappoRecipe,
        actor: Actor,
        critic: Critic,
        mean: Array,
        std: Array,
        critic_only: int,
    ) -> None:
        super().__init__(recipe, actor, mean, std, critic_only)
        self.critic = critic

    def update(
        self, samples: Samples, rate: float, freeze_actor: bool, random: np.random.Generator
    ) -> Losses:
        """Update the actor, and then the critic in as many steps."""
        recipe, (rows, returns, share) = self._recipe, self._critic_samples
        losses = super().update(samples, rate, freeze_actor, random)
        minibatches, errors = min(-(-len(samples.rows) // recipe.batch_size), len(rows)), []
        for _ in range(recipe.n_epochs):
            chosen = random.permutation(len(rows))[: max(int(share * len(rows)), minibatches)]
            for part in np.array_split(chosen, minibatches):
                errors.append(self.critic.learn(rows.take(part, 0), returns[part], rate))
        error = float(np.mean(errors))
        return losses._replace(loss=losses.loss + VF_COEF * error, value_loss=error)

    def state(self) -> dict[str, Array]:
        critic = self.critic
        own = {"critic": critic.weights, "critic_moments": critic.optimizer.moments}
        steps = np.array(critic.optimizer.steps)
        return super().state() | own | {"critic_scaling": critic.scaling, "critic_steps": steps}

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        critic = self.critic
        critic.weights[:], critic.optimizer.moments[:] = state["critic"], state["critic_moments"]
        critic.scaling[:], critic.optimizer.steps = (
            state["critic_scaling"],
            int(state["critic_steps"]),
        )

    def _entropy_bonus(self, rate: float) -> float:
        """The bonus falls with the rate, since the most likely action is what will be kept."""
        return self._recipe.ent_coef * rate / self._recipe.learning_rate

    def _advantages(
        self, envs: TrainingRows, rewards: Array, values: Array, filled: Array, stayed: Array
    ) -> tuple[Array, Array]:
        """Return the (step, row) credit of a rollout's actions. The actor has no value to learn."""
        assert isinstance(envs, TeamRows)
        recipe, records, steps = self._recipe, list(envs.records.values()), len(rewards)
        acted = [moment for record in records for moment in record.moments[:-1]]
        self._scale_rewards(acted)
        found = self._values([*acted, *(record.moments[-1] for record in records)])
        acted_values, last_values = found[: len(acted)], found[len(acted) :]
        credits, advantages = [], []
        for index, record in enumerate(records):
            own_values = [*acted_values[index * steps : (index + 1) * steps], last_values[index]]
            own = advantages_of(record.moments, own_values, recipe.gamma, recipe.gae_lambda)
            pairs = zip(record.moments[:-1], own, strict=True)
            credits.append(np.array([record.credit(*pair).ravel() for pair in pairs]))
            advantages += own
            del record.moments[:-1]  # The next rollout begins at the last moment.
        errors = np.concatenate(advantages)
        returns = errors + np.concatenate(acted_values)
        inputs = np.concatenate([moment.inputs for moment in acted])
        self._critic_samples = inputs, returns, _CRITIC_SHARE if envs.by_car else 1.0
        self.explained = explained_variance(errors, returns)
        return np.hstack(credits), np.zeros_like(rewards)

    def _scale_rewards(self, moments: list[Moment]) -> None:
        earned = np.concatenate([each.rewards[each.next_rows != ABSENT] for each in moments])
        mean, scale = self._reward_scaling(earned)
        for moment in moments:
            moment.rewards[:] = (moment.rewards - mean) * scale

    def _values(self, moments: list[Moment]) -> list[Array]:
        """Return each moment's values, from one call of the critic."""
        values = self.critic.values(np.concatenate([moment.inputs for moment in moments]))
        return np.split(values, np.cumsum([len(moment.inputs) for moment in moments])[:-1])
