"""The errors that users can mend, and helpers that word them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.util import find_spec
from numbers import Integral


class InputError(ValueError):
    """A setting, action, policy or file is not allowed. The message names the cause.

    `field` is the config field or recipe setting at fault, or None if it is something else.
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class KeywordError(InputError, TypeError):
    """A keyword that is no field. Clients that probe an env for keywords expect a TypeError."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""


def refused(field: str, reason: str) -> InputError:
    """The error for a field or setting, with its name in front."""
    return InputError(f"{field}: {reason}", field)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is none of `choices`, suggesting the nearest."""
    spelled = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), spelled, n=1, cutoff=0.6)
    hint = f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
    allowed = ", ".join(spelled.values()) or "none"
    field = str(name) if kind == "field" else kind
    return InputError(f"Unknown {kind} {name!r}.{hint} Allowed: {allowed}.", field)


def choose(kind: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells, ignoring letter case."""
    spelled = {choice.lower(): choice for choice in choices}
    if str(name).lower() not in spelled:
        raise unknown(kind, name, spelled.values())
    return spelled[str(name).lower()]


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    """`value` as an int, if it is one from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise refused(name, f"{value!r} is not allowed. Use an integer {span}.")


@contextmanager
def blaming(source: object, field: str | None = None) -> Iterator[None]:
    """Put the name of the file or setting that the input came from before any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}", field or error.field) from None


def require_extra(extra: str, feature: str, *modules: str) -> None:
    """Say which extra to install if one of `modules` is missing."""
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"{feature} needs the '{extra}' extra ({module} is not installed). "
                f'In the traffic_gym checkout, run: pip install ".[{extra}]"'
            )
