"""The ring and its cars as SUMO's XML. The network is written directly: there is no netconvert."""

import math
from xml.etree.ElementTree import Element, tostring

from traffic_gym.core.arrays import Array
from traffic_gym.sumo.ring.config import SumoConfig, as_number
from traffic_gym.sumo.session import add_element

EDGES = ("first", "second")  # Each is half the ring.
VARIED = ("accel", "tau")


def network(config: SumoConfig) -> bytes:
    net, half = Element("net", version="1.20"), config.length / 2
    pairs = list(zip(EDGES, reversed(EDGES), strict=True))
    places = dict(zip(EDGES, (0, half), strict=True))
    for edge, other in pairs:
        lane = {"id": f"{edge}_0", "index": 0, "speed": config.top_speed, "length": half}
        lane["shape"] = f"{places[edge]},0 {places[other]},0"
        add_element(
            add_element(
                net, "edge", {"id": edge, "from": f"before-{edge}", "to": f"before-{other}"}
            ),
            "lane",
            lane,
        )
    for edge, other in pairs:
        junction = {"id": f"before-{edge}", "type": "priority", "x": places[edge], "y": 0}
        junction |= {"incLanes": f"{other}_0", "intLanes": ""}
        add_element(
            add_element(net, "junction", junction),
            "request",
            {"index": 0, "response": 0, "foes": 0},
        )
    for edge, other in pairs:
        link = {"from": edge, "to": other, "fromLane": 0, "toLane": 0, "dir": "s", "state": "M"}
        add_element(net, "connection", link)
    return tostring(net)


def routes(config: SumoConfig, fronts: Array, factors: Array) -> bytes:
    """A car with its front at each of `fronts`. `factors` is (car, VARIED)."""
    root = Element("routes")
    for car, own_factors in enumerate(factors.tolist()):
        attributes = config.vehicle_type
        for name, factor in zip(VARIED, own_factors, strict=True):
            if (number := as_number(attributes[name])) is not None:
                attributes[name] = number * factor
        add_element(root, "vType", {**attributes, "id": f"type-{car}"})
    # Twice as far as any car can get, so that one which is stepped past the horizon stays.
    laps = math.ceil(2 * (config.warmup + config.seconds) * config.max_speed / config.length) + 1
    for edge, order in zip(EDGES, (EDGES, EDGES[::-1]), strict=True):
        add_element(root, "route", {"id": edge, "edges": " ".join(order), "repeat": laps})
    for car, front in enumerate(fronts.tolist()):
        edge, place = divmod(front, config.length / 2)
        vehicle = {"id": car, "type": f"type-{car}", "route": EDGES[int(edge)], "depart": 0}
        add_element(
            root,
            "vehicle",
            vehicle | {"departPos": place, "departSpeed": 0, "insertionChecks": "none"},
        )
    return tostring(root)
