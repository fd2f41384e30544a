"""The manual's tables that are made from the code."""

from traffic_gym.core import limits
from traffic_gym.train.recipe import RECIPES


def table_of(rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def recipe_rows():
    """A setting's usual default comes first, then those of the algorithms that differ."""
    references = {name: {row[0]: row for row in kind.reference()} for name, kind in RECIPES.items()}
    for setting in dict.fromkeys(name for rows in references.values() for name in rows):
        rows = {name: own[setting] for name, own in references.items() if setting in own}
        by_default = {}
        for name, row in rows.items():
            by_default.setdefault(row[1], []).append(name)
        usual, *others = sorted(by_default, key=lambda default: -len(by_default[default]))
        defaults = [usual, *(f"{', '.join(by_default[other])}: {other}" for other in others)]
        takers = "all" if len(rows) == len(RECIPES) else ", ".join(rows)
        yield [setting, takers, "; ".join(defaults), next(iter(rows.values()))[3]]


def limit_of(name):
    value = getattr(limits, name)
    return f"{value // 2**20:,} MiB" if name.endswith("BYTES") else f"{value:,}"
