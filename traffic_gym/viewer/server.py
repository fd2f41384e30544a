"""The server of `traffic-gym play`: the page at /, and a WebSocket for each tab at /live."""

import asyncio
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from traffic_gym.viewer.page import page_html, to_json
from traffic_gym.viewer.session import Reply, Session

ADDRESS = "127.0.0.1"
MOST_TABS = 16
MOST_REQUEST_BYTES = 4096


class _LocalHandler(RequestHandler):
    """Answers only our own page. Any site that the user visits can send requests to this port."""

    def prepare(self) -> None:
        host, origin = (self.request.headers.get(name) for name in ("Host", "Origin"))
        if host not in self.settings["hosts"] or origin not in (None, f"http://{host}"):
            raise HTTPError(403, "refused the Host %r with the Origin %r", host, origin)


class _Page(_LocalHandler):
    def get(self) -> None:
        self.set_header("X-Frame-Options", "DENY")
        self.set_header("Cache-Control", "no-store")
        self.write(self.settings["page"])


class _Tab(_LocalHandler, WebSocketHandler):
    """Gives each request one reply. Tornado reads a tab's next request only after that reply."""

    _session: Session | None = None

    async def open(self, *args: str, **kwargs: str) -> None:
        tabs = self.settings["tabs"]
        if len(tabs) >= MOST_TABS:
            self.close(1013, f"{MOST_TABS} tabs are open already. Close one, and reload this page.")
            return
        tabs.add(self)
        self.set_nodelay(True)
        await self._reply(self._begin)

    def _begin(self) -> Reply:
        session = self._session = self.settings["new_session"]()
        return session.opening()

    async def on_message(self, message: str | bytes) -> None:
        if session := self._session:
            await self._reply(lambda: session.answer(message))

    async def _reply(self, work: Callable[[], Reply]) -> None:
        try:
            reply = await asyncio.to_thread(work)  # So that a slow policy holds up no other tab.
        except Exception as error:  # A user's policy or road has failed, and the server goes on.
            traceback.print_exc()
            reply = {"error": f"{type(error).__name__}: {error}"}
            reply |= {"status": self._session.status()} if self._session else {}
        with suppress(WebSocketClosedError):
            await self.write_message(to_json(reply))

    def on_close(self) -> None:
        self.settings["tabs"].discard(self)
        self._session = None


async def serve(
    title: str, new_session: Callable[[], Session], port: int, on_ready: Callable[[str], Any]
) -> None:
    """Serve until cancelled. Port 0 takes a free one. `on_ready` is given the page's address."""
    try:
        sockets = bind_sockets(port, ADDRESS)
    except OSError as error:
        reason = f"Cannot listen on port {port}: {error.strerror}. Choose another with --port."
        raise OSError(reason) from None
    port = sockets[0].getsockname()[1]
    endings = [f":{port}", *[""] * (port == 80)]  # Browsers leave out the default port.
    application = Application(
        [("/", _Page), ("/live", _Tab)],
        hosts={name + ending for name in (ADDRESS, "localhost") for ending in endings},
        page=page_html(title, {"replay": None}),
        new_session=new_session,
        tabs=set(),
        websocket_max_message_size=MOST_REQUEST_BYTES,
        log_function=lambda handler: None,
    )
    server = HTTPServer(application, max_body_size=MOST_REQUEST_BYTES)
    server.add_sockets(sockets)
    try:
        on_ready(f"http://{ADDRESS}:{port}/")
        await asyncio.Event().wait()
    finally:
        server.stop()
        for tab in list(application.settings["tabs"]):
            tab.close()
