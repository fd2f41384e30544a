"""The `traffic-gym` command. Each subcommand imports what it needs when it runs."""

import atexit
import gc
import io
import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from traffic_gym.core.errors import InputError, MissingExtraError
from traffic_gym.core.version import __version__

_OBJECTS_A_COLLECTION = 50_000
_COMMANDS = (
    "list train tune calibrate evaluate stability record render reproduce benchmark leaderboard "
    "sweep sumo export"
)

app = typer.Typer(
    help="Train, evaluate and compare controllers against phantom traffic jams.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"traffic-gym {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _telling_the_cause(command: Callable[..., None]) -> Callable[..., None]:
    """Typer takes any EOFError for a closed prompt, and says only "Aborted!"."""

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except EOFError as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise OSError(
                f"EOFError: {error} (in {place.filename}, line {place.lineno})"
            ) from error

    return guarded


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The later of two values for an option wins, as scripts expect, but not in silence."""
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                words = f"{option.opts[0]} is given {count} times: only the last value is used."
                warnings.warn(words, stacklevel=1)
        return super().parse_args(ctx, args)


for _name in _COMMANDS.split():
    _module = import_module(f"{__name__}.{'listing' if _name == 'list' else _name}")
    app.command(_name, cls=_Command)(_telling_the_cause(_module.command))


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    with suppress(OSError):
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. What the user can mend ends in a message, not a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A legacy code page lacks most characters.
            stream.reconfigure(errors="backslashreplace")
    # Collections find nothing while libraries load, nor at exit, and slow a short command.
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_A_COLLECTION, *usual[1:])
    atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="traffic-gym")
    except (InputError, MissingExtraError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.set_threshold(*usual)
