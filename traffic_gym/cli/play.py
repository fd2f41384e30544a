"""traffic-gym play"""

import asyncio
import threading
import webbrowser
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.core.errors import require_extra, whole_number


def command(
    task: options.TaskName,
    policy: options.Policies = None,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    port: Annotated[int, typer.Option(help="The port on 127.0.0.1. 0 takes a free one.")] = 8000,
    browser: Annotated[bool, typer.Option(help="Whether to open the page.")] = True,
    fields: options.Fields = None,
    config: options.Config = None,
) -> None:
    """Watch a road live in the browser: change it, make cars brake, and drive one yourself."""
    require_extra("web", "traffic-gym play", "tornado")
    from traffic_gym.viewer.server import serve
    from traffic_gym.viewer.session import Session

    port, seed = whole_number("--port", port, 0, 65_535), whole_number("--seed", seed, 0)
    chosen = options.Request(config, fields).task(task)
    if policy:
        options.load_policies(policy, chosen)  # So that a wrong one is refused here.
    new_session = partial(Session, chosen, options.distinct_policies(policy or []), seed)
    new_session().rehearse()

    def announce(address: str) -> None:
        print(f"Playing {chosen.name} at {address} (Ctrl+C stops it)", flush=True)
        if browser:  # A browser in the terminal would block the server.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with suppress(KeyboardInterrupt):
        asyncio.run(serve(chosen.name, new_session, port, announce))
