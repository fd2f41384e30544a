"""The Convoy and Freeway tasks. docs/tasks/ gives their action, observation and reward."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused
from traffic_gym.engine.compiler.jit import VECTOR
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery
from traffic_gym.engine.task.features import COMMON_METRICS, Feature, Metric, comfort_metrics
from traffic_gym.engine.task.task import Task, Zeros
from traffic_gym.roads.convoy import id_order, initial_state, kernel, leader, observer, rules, state
from traffic_gym.roads.convoy.config import (
    ConvoyConfig,
    ConvoyV1Config,
    FreewayConfig,
    FreewayV1Config,
)
from traffic_gym.roads.convoy.lanes.changes import CURSOR_ROWS
from traffic_gym.roads.convoy.lanes.neighbours import FOLLOWER_ROWS
from traffic_gym.roads.convoy.state import Convoys, Scratch, Setup
from traffic_gym.storage.drives.drive import Reading

_WAITING_SECONDS = 5  # Between a vehicle's lane changes.
_INTEGER_FEATURES = ("lane", "free", "vehicles_ahead")
_STEADY_VARIANCE = 1e-6  # (m/s)^2: a leader whose speed varies less makes no wave.


class Convoy(Task[Any]):
    """A few cars smooth the waves behind a recorded drive, to save fuel."""

    config_class = ConvoyConfig
    start_kernel = initial_state.start
    step_kernel = kernel.step
    metrics = (
        *COMMON_METRICS,
        Metric("fuel", "last"),
        Metric("low_ttc"),
        Metric("overridden"),
        Metric("lane_changes", "last"),
        Metric("emergency_stops", "last"),
        *(Metric(f"{part}_cost") for part in ("fuel", "delay", "space")),
    )
    headline = "fuel"
    clear_steps = 12_000  # The most steps that a picture can show clearly.
    usual_action = 0.3  # The share of the action's range that good policies use.
    start_options: ClassVar[tuple[str, ...]] = ("position", "speed", "length")
    action_parts = ()
    action_help = "The acceleration: times 1.5 m/s^2 above zero, and times 3 below."
    reward_help = "Minus the followers' mean cost: grams of fuel, and prices on delay and on space."

    def __init__(self, config: ConvoyConfig) -> None:
        super().__init__(config)
        lanes, seconds = config.lane_count, config.step_seconds
        idm, drives = config.idm, config.drive
        self.agents, self.features = config.agents, self._features()
        self.scenery = Scenery(
            None,
            state.TOP_SPEED,
            lanes,
            periodic=False,
            car_cells=state.CAR,
            speed_unit="m/s",
            cell_metres=1,
            step_seconds=seconds,
            speed_in_si=1,
            hard_braking=kernel.HARD_BRAKING * seconds,
            measures_in_si=True,
            flow_per_lane=True,
            leaders=lanes,
        )
        # The kernels' constants. On SUMO, a subclass replaces `setup`, and `road` keeps them.
        self.setup = self.road = Setup(
            step_seconds=float(seconds),
            seconds=config.horizon * float(seconds),
            lanes=lanes,
            has_lanes=any(feature.name == "lane" for feature in self.features) or None,
            cars=config.cars,
            trucks=config.truck_count,
            all_controlled=config.controlled == "all",
            driver_ranges=np.array(config.driver_ranges, float),
            fitted_drivers=config.fitted_drivers,
            decel=idm["decel"],
            min_gap=idm["minGap"],
            politeness=config.mobil[0],
            lane_change_gain=config.mobil[1],
            spread=float(config.spread),
            delay_price=float(config.delay_price),
            space_price=float(config.space_price),
            lane_lag=config.last_lag / max(lanes - 1, 1),
            waiting_steps=math.ceil(_WAITING_SECONDS / seconds - 1e-9),
            humans_steer=True,
            lows=np.tile(np.array([f.low for f in self.features], np.float32), self.agents),
            scales=np.tile(self.feature_scales(), self.agents),
            drive_times=drives.times if drives else np.zeros(0),
            drive_speeds=drives.speeds if drives else np.zeros(0),
            drive_first=drives.first if drives else np.zeros(1, np.int64),
        )
        self._count = config.cars + lanes
        self._places = state.places_for(self._count)

    def _features(self) -> tuple[Feature, ...]:
        return observer.IN_LANE

    @property
    def fractional_features(self) -> list[str]:
        return [name for name in self.feature_names if not name.endswith(_INTEGER_FEATURES)]

    def ignore_actions(self) -> None:
        self._change_road(obeys=False)

    def _change_road(self, **changes: Any) -> None:
        self.setup = self.road = self.road._replace(**changes)

    def drives_played(self, roads: Convoys) -> Array | None:
        if not (drives := self.config.drive) or len(drives.names) < 2:
            return None
        last_samples = roads.leaders[:, 0, leader.LAST_SAMPLE]
        return np.array(drives.names)[np.searchsorted(drives.first, last_samples, "right") - 1]

    def new_state(self, envs: int, zeros: Zeros) -> Convoys:
        lanes, places = self.scenery.lanes, self._places
        forecasts = observer.FORECASTS * bool(self.road.preview)
        return Convoys(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            position=zeros((envs, places), float),
            vehicles=zeros((envs, len(state.VEHICLE_ROWS), places), np.float32),
            tags=zeros((envs, len(state.TAG_ROWS), places), np.int32),
            first=zeros((envs, lanes + 1), np.int64),
            driven=zeros((envs, self.agents), np.int64),
            tails=zeros((envs, lanes), np.int64),
            leaders=zeros((envs, lanes, leader.COLUMNS), float),
            forecasts=zeros((envs, lanes, forecasts, leader.COLUMNS), float),
            # Saved before each move, for v1's margin and jerk costs.
            notes=zeros((envs, self.agents * self.road.is_v1, len(rules.NOTES)), np.float32),
            waves=zeros((envs, lanes, 2, 2), float),
            totals=zeros((envs, len(state.TOTALS)), float),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> Scratch:
        lanes, places = self.scenery.lanes, self._places
        changing = places * (lanes > 1)
        is_short = places < 1000  # A longer road is reordered row by row, to stay in the cache.
        return Scratch(
            new_speed=zeros((places,), np.float32),
            interaction=zeros((places,), np.float32),
            draws=zeros((self._count,), float),
            fronts=zeros((self.agents + VECTOR,), float),
            first_driven=zeros((lanes + 1,), np.int64),
            mean_speeds=zeros((observer.FORECASTS,), float),
            as_follower=zeros((len(FOLLOWER_ROWS), changing), np.float32),
            safe=zeros((2, changing), np.int32),
            links=zeros((len(state.LINK_ROWS), changing), np.int32),
            cursors=zeros((len(CURSOR_ROWS), lanes), np.int64),
            runs=zeros((2, 2 * changing), np.int32),
            old_position=zeros((1, changing), float),
            old_vehicles=zeros((len(state.VEHICLE_ROWS) if is_short else 1, changing), np.float32),
            old_tags=zeros((len(state.TAG_ROWS) if is_short else 1, changing), np.int32),
        )

    def cars(self, roads: Convoys) -> Cars:
        shape = len(roads.key), self._count
        position, speed, length = (np.empty(shape) for _ in range(3))
        lane, agent = (np.empty(shape, np.int32) for _ in range(2))
        id_order.list_by_id(roads, position, speed, length, lane, agent)
        ids = np.tile(np.arange(self._count, dtype=np.int32), (shape[0], 1))
        return Cars(position, speed, lane, agent != ABSENT, ids, agent, length=length)

    def local_rewards(self, roads: Convoys, scratch: Scratch) -> Array:
        rewards = np.empty(roads.driven.shape)
        kernel.local_rewards(self.road, roads, rewards)
        return rewards

    def read_controlled(self, roads: Convoys, out: Array) -> None:
        id_order.read_controlled(roads.vehicles, roads.tags, roads.driven, out)

    @property
    def draws_drivers(self) -> bool:
        """Whether the humans' IDM parameters are random, even without `spread`."""
        return bool(len(self.road.fitted_drivers) or np.ptp(self.road.driver_ranges, axis=1).any())

    def fields_behind_a_leader(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the config of a string stability test, with a human behind each agent's car."""
        controlled = self.agents if "controlled" in given else 1
        fixed: dict[str, Any] = {"cars": 2 * max(controlled, 1), "trucks": 0.0, "spread": 0.0}
        fixed |= {f"drive_{name}": None for name in Reading._fields} | {"drive_select": {}}
        fixed |= {"lanes": 1, "lane_lag": 0.0} if isinstance(self.config, FreewayConfig) else {}
        for name in given.keys() & {*fixed, "drive", "seconds", "horizon"}:
            raise refused(name, "the test of string stability sets this itself. Leave it out.")
        return fixed | {"controlled": controlled}

    def trajectory_metrics_of(self, roads: Convoys) -> dict[str, Array]:
        steps, totals, cars = np.maximum(roads.step, 1), roads.totals.T, self.config.cars
        seconds = self.road.step_seconds
        changes = seconds * totals[state.ACCELERATIONS], seconds**2 * totals[state.SQUARES]
        speed, speed_square = np.moveaxis(roads.waves, -1, 0) / steps[:, None, None]
        leader, tail = np.moveaxis(np.maximum(speed_square - speed**2, 0), -1, 0)
        # A wave takes at least a time headway to pass each car. Allow twice that to reach the tail.
        headways = np.sum(roads.vehicles[:, state.TAU] * roads.vehicles[:, state.FOLLOWS], axis=1)
        has_arrived = steps * seconds >= 2 * headways / self.scenery.lanes
        gain = np.sqrt(tail / np.where(leader > _STEADY_VARIANCE, leader, np.nan)).mean(axis=1)
        return {
            **comfort_metrics(steps, steps * cars, *changes, totals[state.HARD]),
            "wave_gain": np.where(has_arrived, gain, np.nan),
        }

    def parse_start(self, options: Mapping[str, Any]) -> id_order.Start:
        return id_order.parse_start(options, self.config)

    def place(self, roads: Convoys, start: id_order.Start) -> None:
        """Set an exact start state. The leaders reach their drive's speed in the first step."""
        for road in range(len(roads.key)):
            ids = id_order.rearrange(self.setup, roads, road, start.position, start.lane)
            vehicles = roads.vehicles[road, :, : self._count]
            vehicles[[state.SPEED, state.STEP_SPEED]] = start.speed[ids]
            vehicles[state.LENGTH] = start.length[ids]
            roads.tags[road, state.AGENT, : self._count] = start.agent[ids]
            initial_state.draw_drivers(self.setup, roads, road)
            id_order.rearrange(self.setup, roads, road, start.position, start.lane)

    def insert(self, roads: Convoys, envs: Array, rows: Mapping[str, Array]) -> None:
        if self.config.drive and "leaders" in rows:
            last = rows["leaders"][:, -1]
            left = self.setup.drive_times[last[:, leader.LAST_SAMPLE].astype(int)]
            if (left - last[:, leader.ORIGIN]).min() < self.setup.seconds - 1e-6:
                raise InputError("state: its drive ends before this env's horizon.")
        super().insert(roads, envs, rows)
        # Forecasts are copies of the leaders that run ahead in time. `rows` may bring a new random
        # key, and with it another future, so copy the leaders afresh.
        roads.forecasts[envs] = roads.leaders[envs][:, :, None]


class ConvoyV1(Convoy):
    """Convoy with varied drivers, and a reward that also prices safety and comfort."""

    config_class = ConvoyV1Config
    metrics = (*Convoy.metrics, *(Metric(f"{part}_cost") for part in ("motion", "margin", "jerk")))
    reward_help = "Convoy's, with fuel stored as motion, and prices on safety margins and on jerk."

    def __init__(self, config: ConvoyV1Config) -> None:
        super().__init__(config)
        fields = ("margin_price", "jerk_price", "preview")
        lag = config.actuator_lag
        self._change_road(
            is_v1=True,
            v2x=config.v2x or config.preview > 0,
            max_braking=float(config.max_braking or 0),
            lag_share=math.exp(-config.step_seconds / lag) if lag else 0.0,
            calm=config.calm,
            **{name: float(getattr(config, name)) for name in fields},
        )

    def _features(self) -> tuple[Feature, ...]:
        ahead = observer.PREVIEW if self.config.preview else observer.V2X * self.config.v2x
        return *observer.IN_LANE, *ahead


class Freeway(Convoy):
    """A few cars smooth several lanes, among trucks and drivers who cut in."""

    config_class = FreewayConfig
    start_options: ClassVar[tuple[str, ...]] = ("position", "speed", "length", "lane")
    action_numbers = 2  # The action's dimension.
    takes_weights_of = "Convoy"  # A network that was trained there runs here too.
    action_help = "Convoy's acceleration, then steering: left above 1/3, and right below -1/3."

    def _features(self) -> tuple[Feature, ...]:
        lane = Feature("lane", max(self.config.lanes - 1, 1))
        broadcast = observer.BROADCAST * self.config.broadcast
        return *super()._features(), lane, *observer.BESIDE, *broadcast


class FreewayV1(Freeway, ConvoyV1):
    """Freeway with varied drivers, and a reward that also prices safety and comfort."""

    config_class = FreewayV1Config
    takes_weights_of = "Convoy-v1"
