"""SUMO's XML for the straight road of Convoy and Freeway, and for its vehicles."""

from xml.etree.ElementTree import Element, tostring

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import on_arrays
from traffic_gym.engine.task.cars import Cars
from traffic_gym.roads.convoy.state import CAR, TOP_SPEED, Setup
from traffic_gym.roads.parts.fuel import truck_limit
from traffic_gym.sumo.session import add_element

EDGE = "road"
_LANE_WIDTH = 3.2
_EMERGENCY_DECEL = 1000  # m/s^2: in effect no limit, as on Convoy without `max_braking`.


def network(lanes: int, metres: float) -> bytes:
    net = Element("net", version="1.20")
    edge = add_element(net, "edge", {"id": EDGE, "from": "start", "to": "end"})
    names = [f"{EDGE}_{lane}" for lane in range(lanes)]
    for lane, name in enumerate(names):
        shape = f"0,{lane * _LANE_WIDTH} {metres},{lane * _LANE_WIDTH}"
        own = {"id": name, "index": lane, "speed": TOP_SPEED, "length": metres, "shape": shape}
        add_element(edge, "lane", own)
    for name, x, incoming in (("start", 0, ""), ("end", metres, " ".join(names))):
        junction = {"id": name, "type": "dead_end", "x": x, "y": 0}
        add_element(net, "junction", junction | {"incLanes": incoming, "intLanes": ""})
    return tostring(net)


def routes(setup: Setup, cars: Cars, drivers: dict[str, Array], origin: float) -> bytes:
    """Return the routes file, with IDM parameters per car. Our position 0 is `origin` in SUMO."""
    root = Element("routes")
    shared = {"carFollowModel": "IDM", "stepping": setup.step_seconds, "speedDev": 0}
    shared |= {"maxSpeed": TOP_SPEED, "lcKeepRight": 0}
    truck = {"emissionClass": "HBEFA4/TT_AT_gt34-40t_Euro-VI_A-C"}
    if setup.is_v1:
        speeds = np.arange(0, TOP_SPEED + 1, 0.5)
        max_accel = np.maximum(on_arrays(truck_limit)(speeds), 0)  # SUMO takes no limit below 0.
        table = {"speedTable": speeds, "maxAccelProfile": max_accel}
        truck |= {name: " ".join(map(str, values)) for name, values in table.items()}
    for car, length in enumerate(cars.length.tolist()):
        own = {"id": f"type-{car}", "length": length} | {n: v[car] for n, v in drivers.items()}
        is_leader = car < setup.lanes  # It replays its drive, however hard that brakes.
        own["emergencyDecel"] = (0 if is_leader else setup.max_braking) or _EMERGENCY_DECEL
        add_element(root, "vType", shared | own | (truck if length > CAR else {}))
    add_element(root, "route", {"id": EDGE, "edges": EDGE})
    for car in range(len(cars.id)):
        vehicle = {"id": car, "type": f"type-{car}", "route": EDGE, "depart": 0}
        place = {"departLane": cars.lane[car], "departPos": origin + cars.position[car]}
        start = {"departSpeed": cars.speed[car], "insertionChecks": "none"}
        add_element(root, "vehicle", vehicle | place | start)
    return tostring(root)
