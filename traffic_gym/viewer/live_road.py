"""`LiveRoad`: one episode that is played step by step, while the user interferes with it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import gymnasium
import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import read_env
from traffic_gym.envs.single import TrafficEnv, bare_env
from traffic_gym.policies.agent import Agent, as_agent
from traffic_gym.policies.caller import PolicyCaller
from traffic_gym.policies.loader import notes_on
from traffic_gym.policies.runners import BatchRunner, Runner, open_runner
from traffic_gym.viewer.brakes import BRAKING_SECONDS, braking, why_no_brake
from traffic_gym.viewer.clips import ClipRecorder

# Takes a batch's actions, and yields the ones to step with.
Interference = Callable[[Any], AbstractContextManager[Array]]


class LiveRoad:
    """Runs a policy as evaluation does, but the user can brake cars and drive a controlled one.

    Attributes:
        driven: The id of the car that the user drives, or None.
        action: The user's action for that car. With None, the policy's is taken.
    """

    def __init__(self, task: Task[Any], policy: Any, seed: int) -> None:
        self._task, self._seed, self._open = task, seed, ExitStack()
        self.driven: int | None = None
        self.action: Array | None = None
        self._braking_until: dict[int, int] = {}
        self._runner: Runner
        self._observations: Any
        agent = as_agent(policy)
        if agent.wrap and task.agents:
            env = read_env(_InterferingEnv(bare_env(task), self._interfere))
            self._runner, _ = self._open.enter_context(open_runner(env, agent, None, ClipRecorder))
            observations = self._runner.reset(seed)
            self.recorder: ClipRecorder = self._runner.batches[0].watcher
            self._start(agent, self._runner, observations)
        else:
            runner = _InterferingRunner(Batch(self._acting_task(agent), 1), self._interfere)
            self._start(agent, runner, runner.reset(seed))
            self.recorder = runner.record()

    @property
    def batch(self) -> Batch:
        return self._runner.batches[0]

    def close(self) -> None:
        self._open.close()

    def switch(self, policy: Any) -> bool:
        """Hand the road as it is to another policy. Return False if that needs a new episode."""
        agent, old = as_agent(policy), self._runner
        plans = isinstance(agent.policy, Policy) and type(agent.policy).begin is not Policy.begin
        if agent.wrap or plans or not isinstance(old, _InterferingRunner):
            return False
        task = self._acting_task(agent)
        if task.entry.actor != old.task.entry.actor:  # An action function has a memory of its own.
            return False
        batch = Batch(task, 1)
        runner = _InterferingRunner(batch, self._interfere)
        runner.latest = batch.no_actions, batch.set_state(old.batch.get_state()), old.latest[2]
        self._start(agent, runner, runner.latest[1])
        self.recorder, self.action = runner.record(), None
        return True

    def brake(self, car: int) -> None:
        steps = max(round(BRAKING_SECONDS / self._task.scenery.step_seconds), 1)
        self._braking_until[car] = self.batch.elapsed(0) + steps

    def advance_to(self, step: int) -> None:
        while self.batch.elapsed(0) < step:
            with self._runner.policy_turn():
                actions = guards.retry_on_env_read(self._decide, self._decide_on)
            self._observations, _ = self._runner.step(actions)

    def _acting_task(self, agent: Agent) -> Task[Any]:
        if isinstance(agent.policy, Policy) and self._task.agents:
            return agent.policy.acting_task(self._task)
        return self._task

    def _start(self, agent: Agent, runner: Runner, observations: Any) -> None:
        watch, caller = guards.ReadWatch(getattr(runner, "shells", ())), None
        if self._task.agents:
            caller = PolicyCaller(agent, runner, watch)
            caller.start(observations, self._seed)
        self._runner, self._caller, self._watch = runner, caller, watch
        self._observations, self.notes = observations, notes_on(agent, self._task)

    def _decide(self) -> Any:
        return self._caller(self._observations) if self._caller else None

    def _decide_on(self, env: Any) -> Any:
        """Decide again, once the env that a factory's policy turned out to read shows this road."""
        if not isinstance(env, TrafficEnv) or env._batch.task.name != self._task.name:
            return None
        env._batch = self.batch
        self._watch.allowed.add(env)
        return self._decide()

    @contextmanager
    def _interfere(self, chosen: Any) -> Iterator[Array]:
        batch, now = self.batch, self.batch.elapsed(0)
        actions = (batch.check(chosen) if self._task.agents else batch.no_actions).copy()
        if self.driven is not None and self.action is not None:
            cars = batch.cars().row(0)
            actions[0, cars.agent[cars.controlled & (cars.id == self.driven)]] = self.action
        self._braking_until = {car: end for car, end in self._braking_until.items() if end > now}
        with ExitStack() as stack:
            for car in self._braking_until:
                if not why_no_brake(batch, car):
                    stack.enter_context(braking(batch, car, actions))
            yield actions


class _InterferingRunner(BatchRunner):
    """Steps a bare batch with the user's changes, and records it."""

    def __init__(self, batch: Batch, interfere: Interference) -> None:
        super().__init__(batch)
        self._interfere = interfere

    def record(self) -> ClipRecorder:
        """Start to record at the present step."""
        self._recorder = ClipRecorder(self.batch, self.batch.elapsed(0))
        self._recorder.on_step(self.batch, self.latest[0], self.latest[2])
        return self._recorder

    def step(self, actions: Any) -> tuple[Array, bool]:
        with self._interfere(actions) as changed:
            result = super().step(changed)
        self._recorder.on_step(self.batch, self.latest[0], self.latest[2])
        return result


class _InterferingEnv(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Makes the user's changes beneath an `Agent`'s own wrappers."""

    def __init__(self, env: TrafficEnv, interfere: Interference) -> None:
        super().__init__(env)
        self._interfere = interfere

    def step(self, action: Any) -> Any:
        with self._interfere(np.asarray(action)[None]) as changed:
            return self.env.step(changed.reshape(np.shape(action)))
