"""Facts about each shipped baseline, read from baselines.toml. Its header explains each one."""

import re
import tomllib
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from traffic_gym.configs import FOLDER


class Record(NamedTuple):
    says: str | Mapping[str, str]  # A description: one sentence, or one for each road.
    kind: str = "rule"
    colour: str | None = None
    common: bool = False
    reserved: bool = False
    needs: Mapping[str, Any] = {}
    weights: Mapping[str, Mapping[str, str]] = {}

    def sentence(self, road: str) -> str:
        return self.says if isinstance(self.says, str) else self.says.get(road, self.says["all"])


_USER_BASELINE = Record("A baseline of your own road", reserved=True)


@cache
def records() -> dict[str, Record]:
    stored = tomllib.loads((FOLDER / "baselines.toml").read_text(encoding="utf-8"))
    return {name: Record(**record) for name, record in stored.items()}


def forms_of(name: str) -> list[str]:
    """Return `name` and its generic form, in which K replaces a trailing number."""
    return [name, re.sub(r"-\d+$", "-K", name)]


def record_of(name: str) -> Record:
    known, forms = records(), forms_of(name := name.lower())
    forms += ["tuned-RULE"] * (name.removeprefix("tuned-") in known)
    forms += ["RULE-mobil"] * (name.removesuffix("-mobil") in known)
    return next((known[form] for form in forms if form in known), _USER_BASELINE)


def of_kind(*kinds: str) -> list[str]:
    return [name for name, record in records().items() if record.kind in kinds]
