"""Checks for vehicle-type attributes in a user's `drivers` that SUMO would silently ignore."""

import re
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import parse

from traffic_gym.core.errors import refused
from traffic_gym.sumo.ring.config import SumoConfig

_XSD = "{http://www.w3.org/2001/XMLSchema}"
_SET_BY_VCLASS = ("length", "minGap", "accel", "decel", "speedDev")
# The presets' two car-following models. A user's table gets the IDM unless it names another.
_SCHEMA_TYPES = {"IDM": "cfIDMType", "Krauss": "cfKraussType"}
_USED_BY_ALL_MODELS = {"emergencyDecel", "maxAccelProfile", "desAccelProfile"}
# The ring has one lane, no crossings, stops or passengers, and rules of its own for collisions.
_UNUSED_ON_THE_RING = re.compile(
    r"(lc|jm|boarding|timeToTeleport).*|.*(Lat|Capacity)|collisionMinGapFactor|probability|refId"
    r"|laneChangeModel|latAlignment|impatience|loadingDuration|maneuverAngleTimes|parkingBadges"
    r"|speedFactorPremature"
)
_MODEL_INDEPENDENT = re.compile(
    r"length|minGap|desiredMaxSpeed|speedFactor|speedDev|vClass|emissionClass|guiShape|width|height"
    r"|mass|color|imgFile|osgFile|accel|decel|apparentDecel|tau|actionStepLength|carFollowModel"
    r"|hasDriverState|startupDelay|scale"
)


@cache
def _schema(sumo_home: str) -> dict[str, list[str]]:
    """Return the attribute names of each type in SUMO's XML schema."""
    schema = parse(Path(sumo_home, "data", "xsd", "types", "route.xsd"))
    return {
        kind.attrib["name"]: [found.attrib["name"] for found in kind.findall(f"{_XSD}attribute")]
        for kind in schema.findall(f"{_XSD}complexType")
    }


def check_names(config: SumoConfig, sumo_home: str) -> None:
    known = _schema(sumo_home)["vTypeBaseType"]
    for name in config.vehicle_type.keys() - known:
        near = get_close_matches(name, known, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise refused("drivers", f"SUMO's vehicle types have no attribute {name!r}.{hint}")


def ignored_attribute_notes(config: SumoConfig, sumo_home: str) -> list[str]:
    """Return a sentence for each kind of attribute in `config.drivers` that has no effect."""
    given, used = set(config.drivers), config.vehicle_type
    schema, model, notes = _schema(sumo_home), used["carFollowModel"], []
    if irrelevant := set(filter(_UNUSED_ON_THE_RING.fullmatch, given)):
        notes.append(f"the ring does not use {', '.join(sorted(irrelevant))}.")
    if model in _SCHEMA_TYPES:
        specific = {name for name in given - irrelevant if not _MODEL_INDEPENDENT.fullmatch(name)}
        if unused := specific - _USED_BY_ALL_MODELS - set(schema[_SCHEMA_TYPES[model]]):
            names = ", ".join(sorted(unused))
            notes.append(f"{model} does not use {names}. Name a carFollowModel that does.")
    overrides = [
        f"{name} {used[name]}" for name in _SET_BY_VCLASS if name in used and name not in given
    ]
    if used.get("vClass", "passenger") != "passenger" and overrides:
        notes.append(
            f"the ring's {', '.join(overrides)} replace those of vClass {used['vClass']}. "
            "Give them in the table too."
        )
    return notes
