import asyncio
import queue
import threading
from contextlib import suppress
from functools import partial

import pytest

from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.viewer.session import Session


@pytest.fixture
def serve():
    """Serves a task on a free port of 127.0.0.1 for one test, and returns the address."""
    server = pytest.importorskip("traffic_gym.viewer.server")
    running = []

    def start(task, sources=None, **fields):
        ready, new_session = (
            queue.Queue(),
            partial(Session, make_task(task, fields), sources or {}, 0),
        )

        def announce(address):
            ready.put((address, asyncio.get_running_loop(), asyncio.current_task()))

        def run():
            with suppress(asyncio.CancelledError):
                asyncio.run(server.serve(task, new_session, 0, announce))

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        address, *stopping = ready.get(timeout=60)
        running.append((thread, *stopping))
        return address

    yield start
    for thread, loop, serving in running:
        loop.call_soon_threadsafe(serving.cancel)
        thread.join()
