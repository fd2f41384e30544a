import asyncio
import json
from urllib.parse import urlsplit

import pytest

httpclient = pytest.importorskip("tornado.httpclient")
websocket = pytest.importorskip("tornado.websocket")


def connect(address, **headers):
    request = httpclient.HTTPRequest(f"ws{address.removeprefix('http')}live", headers=headers)
    return websocket.websocket_connect(request)


def test_only_our_own_host_and_origin_are_served(serve):
    address = serve("PaceCar")
    ours, port = urlsplit(address).netloc, urlsplit(address).port
    assert ours.startswith("127.0.0.1:")

    async def codes(headers):
        client = httpclient.AsyncHTTPClient()
        page = await client.fetch(address, headers=headers, raise_error=False)
        try:
            (await connect(address, **headers)).close()
        except httpclient.HTTPClientError as error:
            return page.code, error.code
        return page.code, 101

    for headers in ({}, {"Origin": f"http://{ours}"}, {"Host": f"localhost:{port}"}):
        assert asyncio.run(codes(headers)) == (200, 101)
    for headers in (
        {"Host": f"other.test:{port}"},
        {"Host": f"other.test:{port}", "Origin": f"http://other.test:{port}"},
        {"Origin": "http://other.test"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Origin": "null"},
    ):
        assert asyncio.run(codes(headers)) == (403, 403), headers


def test_tabs_and_requests_are_bounded(serve, monkeypatch):
    monkeypatch.setattr("traffic_gym.viewer.server.MOST_TABS", 1)
    address = serve("PaceCar")

    async def talk():
        first = await connect(address)
        assert "scene" in json.loads(await first.read_message())
        second = await connect(address)
        assert await second.read_message() is None and "tabs are open" in second.close_reason
        await first.write_message("{")
        assert "Invalid JSON" in json.loads(await first.read_message())["error"]
        await first.write_message(" " * 5000)
        assert await first.read_message() is None

    asyncio.run(talk())


def test_a_policy_that_fails_is_reported_and_the_tab_goes_on(serve, tmp_path, monkeypatch):
    (tmp_path / "failing.py").write_text("def make(env): return lambda observation: 1 / 0")
    monkeypatch.syspath_prepend(tmp_path)
    address = serve("PaceCar", {"mine": "failing:make"})

    async def talk():
        tab, step = await connect(address), {"type": "advance", "steps": 1}
        replies = [await tab.read_message()]
        for request in (step, {"type": "policy", "name": "expert"}, step):
            await tab.write_message(json.dumps(request))
            replies.append(await tab.read_message())
        return [json.loads(reply).get("error") for reply in replies]

    assert asyncio.run(talk()) == [None, "ZeroDivisionError: division by zero", None, None]


def test_the_command_refuses_before_it_serves(serve, cli):
    port = urlsplit(serve("PaceCar")).port
    for arguments, message in (
        (f"--port {port}", "Choose another with --port"),
        ("--port 0 --policy exprt", "Did you mean 'expert'"),
        ("--port 0 --set horizon=5000000", "Set horizon="),
    ):
        status, _, errors = cli(f"play PaceCar --no-browser {arguments}")
        assert status == 2 and message in errors
