"""`Session`: the roads of one browser tab, and the requests by which its page changes them."""

import copy
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from traffic_gym import baselines
from traffic_gym.baselines.privileged import NONE, privileged_baselines
from traffic_gym.core.errors import InputError, refused, unknown
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.task import Task
from traffic_gym.policies.agent import Agent
from traffic_gym.policies.loader import load
from traffic_gym.viewer.brakes import why_no_brake
from traffic_gym.viewer.controls import action_from, controls_of
from traffic_gym.viewer.live_road import LiveRoad
from traffic_gym.viewer.scene import check_replay_size, scene_of
from traffic_gym.viewer.sliders import slider_value, sliders_of

MOST_STEPS = 64  # In one request.
Reply = dict[str, Any]


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class _Advance(_Request):
    type: Literal["advance"]
    steps: Annotated[int, Field(ge=1, le=MOST_STEPS)]
    action: list[float] | None = None  # The value of each control, while the user drives.


class _Restart(_Request):
    type: Literal["restart"]
    seed: Annotated[int, Field(ge=0, lt=2**53)] | None = None
    fields: dict[str, int | float] = {}


class _Choose(_Request):
    type: Literal["policy", "rival"]
    name: str | None


class _Touch(_Request):
    type: Literal["brake", "drive"]
    car: Annotated[int, Field(ge=0, lt=2**31)] | None


_REQUESTS: TypeAdapter[_Advance | _Restart | _Choose | _Touch] = TypeAdapter(
    Annotated[_Advance | _Restart | _Choose | _Touch, Field(discriminator="type")]
)


class Session:
    """The user's road, and beside it a rival policy's on the same noise.

    A request that is refused changes nothing. `sources` are the command line's policies by name;
    beside those, the page can only name the task's baselines.
    """

    def __init__(self, task: Task[Any], sources: Mapping[str, str], seed: int) -> None:
        self._sources, self._sliders = sources, {one.name: one for one in sliders_of(task)}
        none = [NONE] if NONE in privileged_baselines(task) else []
        self._menu = list(dict.fromkeys([*sources, *none, *baselines.names(task)]))
        self._roads: list[LiveRoad] = []
        references = baselines.default_names(task)
        policy = next(iter(sources), references[:2][-1])
        rival = next((name for name in [*sources, *references] if name != policy), None)
        self._start(task, seed, policy, rival)

    def close(self) -> None:
        for road in self._roads:
            road.close()

    def rehearse(self) -> None:
        """Take a step and close, so that kernels compile and faults show before a page opens."""
        self._advance(1, None)
        self.close()

    def opening(self) -> Reply:
        """Return what the page needs in order to show new episodes."""
        clips = [road.recorder.clip(0, 0) for road in self._roads]
        return {"scene": scene_of(self._task, self._seed), "clips": clips, "status": self.status()}

    def status(self) -> Reply:
        own, sliders = self._roads[0], self._sliders.items()
        return {
            "policies": self._menu,
            "policy": self._policy,
            "rival": self._rival,
            "notes": [road.notes for road in self._roads],
            "driven": own.driven,
            "controls": [] if own.driven is None else controls_of(own.batch.task),
            "sliders": [s._asdict() | {"value": slider_value(self._task, n)} for n, s in sliders],
        }

    def answer(self, message: str | bytes) -> Reply:
        """Carry out one request. If it is refused, the reply has an `error`."""
        try:
            return self._carry_out(_REQUESTS.validate_json(message))
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"])) or "request"
            return {"error": f"{place}: {problem['msg']}.", "status": self.status()}
        except InputError as error:
            return {"error": str(error), "status": self.status()}

    def _carry_out(self, request: _Advance | _Restart | _Choose | _Touch) -> Reply:
        match request:
            case _Advance():
                return self._advance(request.steps, request.action)
            case _Restart():
                seed = self._seed if request.seed is None else request.seed
                return self._start(self._with(request.fields), seed, self._policy, self._rival)
            case _Choose(type="rival"):
                return self._start(self._task, self._seed, self._policy, request.name)
            case _Choose():
                return self._switch(str(request.name))
            case _Touch(type="drive"):
                self._drive(request.car)
            case _Touch():
                self._brake(request.car)
        return {"status": self.status()}

    def _load(self, name: str, task: Task[Any]) -> Any:
        """Load a policy for one road alone, since a policy may have a memory."""
        if name in self._sources:
            loaded = load(self._sources[name], task)
            # A module hands out the same Agent each time.
            return copy.deepcopy(loaded) if isinstance(loaded, Agent) else loaded
        if name not in self._menu:
            raise unknown("policy", name, self._menu)
        if not task.agents:  # No policy acts, and most could not be fitted to such a road.
            name = baselines.default_names(task)[0]
        return baselines.shipped_policy(name, task)

    def _with(self, fields: Mapping[str, float]) -> Task[Any]:
        for name, value in fields.items():
            if name not in self._sliders:
                raise unknown("slider", name, self._sliders)
            if not (low := self._sliders[name].low) <= value <= (high := self._sliders[name].high):
                raise refused(name, f"{value} is not allowed here. Use {low:g} to {high:g}.")
        return with_fields(self._task, fields)

    def _start(self, task: Task[Any], seed: int, policy: str, rival: str | None) -> Reply:
        names = [policy] if rival is None else [policy, rival]
        check_replay_size(task, len(names))
        roads = [LiveRoad(task, self._load(name, task), seed) for name in names]
        roads[0].driven = self._roads[0].driven if self._roads else None
        self.close()
        self._task, self._seed, self._policy, self._rival = task, seed, policy, rival
        self._roads, self._step = roads, 0
        self._keep_a_driven_car()
        return self.opening()

    def _switch(self, name: str) -> Reply:
        road, policy = self._roads[0], self._load(name, self._task)
        if self._step == self._task.config.horizon or not road.switch(policy):
            return self._start(self._task, self._seed, name, self._rival)
        self._policy = name
        self._keep_a_driven_car()
        return {"status": self.status()}

    def _advance(self, steps: int, controls: list[float] | None) -> Reply:
        own, first = self._roads[0], self._step
        last = min(first + steps, self._task.config.horizon)
        drives = controls is not None and own.driven is not None
        own.action = action_from(own.batch.task, controls or ()) if drives else None
        for step in range(first + 1, last + 1):
            for road in self._roads:
                road.advance_to(step)
            self._keep_a_driven_car()
        self._step = last
        clips = [road.recorder.clip(first, last) for road in self._roads]
        return {"clips": clips, "status": self.status()}

    def _brake(self, car: int | None) -> None:
        """Brake the same car on both roads, so that their scores still compare."""
        if car is None:
            raise InputError("car: name the car that is to brake.")
        roads = [road for road in self._roads if car in road.batch.cars().id] or self._roads
        for road in roads:
            if why := why_no_brake(road.batch, car):
                raise InputError(why)
        for road in roads:
            road.brake(car)

    def _drive(self, car: int | None) -> None:
        road = self._roads[0]
        if car is not None and road.batch.task.entry.without_control:
            raise InputError(f"Under {self._policy}, no car takes actions. Choose another policy.")
        cars = road.batch.cars().row(0)
        if car is not None and car not in cars.id[cars.controlled]:
            raise InputError(f"Car {car} is not a controlled car on your road.")
        road.driven, road.action = car, None

    def _keep_a_driven_car(self) -> None:
        """If the user's car is gone, hand over the hindmost controlled car, or end the drive."""
        road = self._roads[0]
        if road.driven is None:
            return
        cars = road.batch.cars().row(0)
        ids, positions = cars.id[cars.controlled], cars.position[cars.controlled]
        if road.batch.task.entry.without_control or not len(ids):
            road.driven = None
        elif road.driven not in ids:
            road.driven = int(ids[np.argmin(positions)])
