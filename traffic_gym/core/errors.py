"""The errors that bad input raises, and helpers that word their messages."""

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
    """An unknown keyword. Libraries that probe an env for keywords expect a TypeError."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""


def refused(field: str, reason: str) -> InputError:
    """Return the error for a bad field or setting. Its message starts with the field's name."""
    return InputError(f"{field}: {reason}", field)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `choices`, suggesting the nearest."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), by_lowercase, n=1, cutoff=0.6)
    hint = f" Did you mean {by_lowercase[nearest[0]]!r}?" if nearest else ""
    allowed = ", ".join(by_lowercase.values()) or "none"
    field = str(name) if kind == "field" else kind
    return InputError(f"Unknown {kind} {name!r}.{hint} Allowed: {allowed}.", field)


def choose(kind: str, name: object, choices: Iterable[str]) -> str:
    """Return the choice that matches `name` in any letter case, or raise InputError."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    if str(name).lower() not in by_lowercase:
        raise unknown(kind, name, by_lowercase.values())
    return by_lowercase[str(name).lower()]


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` as an int, or raise unless it is an integer from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise refused(name, f"{value!r} is not allowed. Use an integer {span}.")


@contextmanager
def prefix_errors(source: object, field: str | None = None) -> Iterator[None]:
    """Prefix any InputError raised in the block with `source`, the file or setting at fault."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}", field or error.field) from None


def require_extra(extra: str, feature: str, *modules: str) -> None:
    """Raise MissingExtraError, naming the extra to install, if any of `modules` is missing."""
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"{feature} needs the '{extra}' extra ({module} is not installed). "
                f'In the traffic_gym checkout, run: pip install -e ".[{extra}]"'
            )
