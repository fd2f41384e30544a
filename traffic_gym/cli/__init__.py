"""The `traffic-gym` command. Each subcommand imports what it needs when it runs."""

import sys

import typer

from traffic_gym.cli import benchmark, evaluate, listing, render, reproduce, sweep, train
from traffic_gym.core.errors import InputError, MissingExtraError

app = typer.Typer(
    help="Train, evaluate and compare controllers against phantom traffic jams.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(listing.command)
app.command("train")(train.command)
app.command("evaluate")(evaluate.command)
app.command("render")(render.command)
app.command("reproduce")(reproduce.command)
app.command("benchmark")(benchmark.command)
app.command("sweep")(sweep.command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. What the user can mend ends in a message, not a traceback."""
    try:
        app(arguments, prog_name="traffic-gym")
    except (InputError, MissingExtraError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
