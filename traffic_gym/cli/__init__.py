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
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from traffic_gym.core.errors import InputError, MissingExtraError
from traffic_gym.core.version import __version__
from traffic_gym.storage.files import user_path

_GC_THRESHOLD = 50_000
_COMMANDS = (
    "list train tune calibrate evaluate stability record render play reproduce benchmark "
    "leaderboard sweep sumo export"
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


def _reporting_eof_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command to report its EOFError, for which Typer would only say "Aborted!"."""

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except EOFError as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{place.filename}, line {place.lineno}"
            raise OSError(f"EOFError: {error} (in {where})") from error

    return guarded


def _expanding_paths(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command to expand `~` in its paths, which a shell leaves in `--out=~/name`."""

    def expand(value: Any) -> Any:
        if isinstance(value, list):
            return [expand(item) for item in value]
        return user_path(value) if isinstance(value, Path) else value

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        command(**{name: expand(value) for name, value in arguments.items()})

    return expanded


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warn of an option that is given twice. The later value wins, as scripts expect."""
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                message = f"{option.opts[0]} is given {count} times: only the last value is used."
                warnings.warn(message, stacklevel=1)
        return super().parse_args(ctx, args)


for _name in _COMMANDS.split():
    _module = import_module(f"{__name__}.{'listing' if _name == 'list' else _name}")
    app.command(_name, cls=_Command)(_reporting_eof_errors(_expanding_paths(_module.command)))


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    with suppress(OSError):
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. An error that the user can fix ends in a message, not a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A legacy code page lacks most characters.
            stream.reconfigure(errors="backslashreplace")
    # Garbage collection frees nothing during imports or at exit, and slows a short command.
    usual = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD, *usual[1:])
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
