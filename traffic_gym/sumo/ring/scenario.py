"""SUMO's XML for the ring and its cars. The network is written directly, without netconvert."""

import math
from xml.etree.ElementTree import Element, tostring

from traffic_gym.core.arrays import Array
from traffic_gym.sumo.ring.config import SumoConfig, as_number
from traffic_gym.sumo.session import add_element

EDGES = ("first", "second")  # Each is half the ring.
VARIED = ("accel", "tau")  # The attributes that `spread` varies from car to car.


def network(config: SumoConfig) -> bytes:
    net, half = Element("net", version="1.20"), config.length / 2
    pairs = list(zip(EDGES, reversed(EDGES), strict=True))
    places = dict(zip(EDGES, (0, half), strict=True))
    for edge, other in pairs:
        lane = {"id": f"{edge}_0", "index": 0, "speed": config.top_speed, "length": half}
        lane["shape"] = f"{places[edge]},0 {places[other]},0"
        ends = {"id": edge, "from": f"before-{edge}", "to": f"before-{other}"}
        add_element(add_element(net, "edge", ends), "lane", lane)
    for edge, other in pairs:
        junction = {"id": f"before-{edge}", "type": "priority", "x": places[edge], "y": 0}
        junction |= {"incLanes": f"{other}_0", "intLanes": ""}
        request = {"index": 0, "response": 0, "foes": 0}
        add_element(add_element(net, "junction", junction), "request", request)
    for edge, other in pairs:
        link = {"from": edge, "to": other, "fromLane": 0, "toLane": 0, "dir": "s", "state": "M"}
        add_element(net, "connection", link)
    return tostring(net)


def routes(config: SumoConfig, fronts: Array, factors: Array) -> bytes:
    """Return the routes file. Car i starts at `fronts[i]`, and `factors[i]` scales its VARIED."""
    root = Element("routes")
    for car, own_factors in enumerate(factors.tolist()):
        attributes = config.vehicle_type
        for name, factor in zip(VARIED, own_factors, strict=True):
            if (number := as_number(attributes[name])) is not None:
                attributes[name] = number * factor
        add_element(root, "vType", {**attributes, "id": f"type-{car}"})
    # Twice as far as any car can get, so none leaves if the env is stepped past its horizon.
    laps = math.ceil(2 * (config.warmup + config.seconds) * config.max_speed / config.length) + 1
    for edge, order in zip(EDGES, (EDGES, EDGES[::-1]), strict=True):
        add_element(root, "route", {"id": edge, "edges": " ".join(order), "repeat": laps})
    for car, front in enumerate(fronts.tolist()):
        edge, place = divmod(front, config.length / 2)
        vehicle = {"id": car, "type": f"type-{car}", "route": EDGES[int(edge)], "depart": 0}
        start = {"departPos": place, "departSpeed": 0, "insertionChecks": "none"}
        add_element(root, "vehicle", vehicle | start)
    return tostring(root)
