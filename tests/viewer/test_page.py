"""Both modes of the page, in a real browser."""

import html

import numpy as np
import pytest

from tests.helpers import ROOT, make
from tests.viewer.browser import CHROMIUM, Tab, chromium
from traffic_gym import baselines, evaluate, record, replay

pytest.importorskip("playwright")
pytestmark = pytest.mark.skipif(
    not CHROMIUM, reason="The viewer's page is not tested: install Chromium, or set CHROMIUM."
)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser, tmp_path):
    """Opens an address or a replay. The page must raise no error, and load nothing else."""
    tabs = []

    def open_tab(target, **options):
        if not isinstance(target, str):
            target.save(tmp_path / "replay.html")
            target = (tmp_path / "replay.html").as_uri()
        tabs.append(Tab(browser, target, **options))
        return tabs[-1]

    yield open_tab
    for tab in tabs:
        tab.page.close()
        assert not tab.faults
        assert len([url for url in tab.fetched if not url.startswith("data:")]) == 1


def numbers(texts):
    return [float(text) for text in texts]


def in_words(task, action):
    if task == "Freeway":
        pedal = f"Speed up at {1.5 * action[0]:.2f}" if action[0] > 0 else ""
        side = "Move left" if action[1] > 1 / 3 else "Move right" if action[1] < -1 / 3 else ""
        return f"{pedal or f'Brake at {-3 * action[0]:.2f}'} m/s² · {side or 'Keep the lane'}"
    steering = ("Keep the lane", "Move left", "Move right")[action // 8]
    return f"{steering} · " * (task == "Motorway") + f"Aim for {action % 8} cells/step"


@pytest.mark.parametrize("task", ["Motorway", "Merge", "Freeway"])
def test_a_clicked_cars_numbers_are_the_envs(task, visit):
    step, env = 25, make(task, horizon=30).unwrapped
    policy, (observation, _) = baselines.make("pretrained", env), env.reset(seed=3)
    for _ in range(step):
        observation, *_ = env.step(policy(observation))
    cars, action = env.cars(), policy(observation)
    env.step(action)
    at = np.flatnonzero(cars.controlled)[1]
    car, agent, rewards = int(cars.id[at]), cars.agent[at], env._batch.local_rewards()[0]
    low, high = np.array([(one.low, one.high) for one in env._batch.task.features]).T
    seen = dict(zip(env.observation_names, low + (observation[agent] + 1) * (high - low) / 2))  # noqa: B905
    table = record(task, "pretrained", seed=3, horizon=30).table()
    (gap,) = table["gap"][(table["step"] == step) & (table["id"] == car)]

    tab = visit(replay(task, ["published", "pretrained"], seed=3, horizon=30))
    tab.go_to(step)
    tab.click_car(car, panel=1)
    assert tab.texts(".car") == [f"Car {car}"] * 2

    def shown(selector):
        return tab.texts(f".panel:last-child {selector}")

    assert numbers(shown(".speed") + shown(".gap")) == pytest.approx(
        [cars.speed[at], gap], abs=6e-3
    )
    values = dict(zip(shown(".feature dt"), numbers(shown(".feature .value")), strict=True))
    assert values == pytest.approx(seen, abs=6e-3)
    assert shown(".action") == [in_words(task, action[agent])]
    assert numbers(shown(".reward")) == pytest.approx([rewards[agent]], abs=6e-4)


def test_the_clock_the_charts_and_the_view(visit):
    tab = visit(replay("Motorway", ["published", "expert"], horizon=40))
    page, keys = tab.page, tab.page.keyboard
    for key, step in [("ArrowRight", 1), ("Shift+ArrowRight", 11), (",", 10), ("End", 40)]:
        keys.press(key)
        assert tab.texts("#clock")[0].startswith(f"step {step} of 40")
    scores = [evaluate("Motorway", name, 1, horizon=40) for name in ("published", "expert")]
    for selector, metric in ((".headline", "mean_speed"), (".return", "return")):
        expected = [score[metric].mean for score in scores]
        assert numbers(tab.texts(f"{selector} .value")) == pytest.approx(expected, rel=5e-3)
    for chart, selector, step in (("diagram", ".diagram", 12), ("metric", ".metric", 30)):
        x = page.evaluate(f"player.panels[1].{chart}.x({step})")
        page.locator(selector).nth(1).click(position={"x": x, "y": 20})
        assert page.evaluate("player.time") == step

    places = "[30, 30.5, 31].map(time => player.panels[0].episode.moving(time)[0].position)"
    before, between, after = page.evaluate(places)
    assert before < between == (before + after) / 2
    keys.press("Home")
    keys.press("Space")
    tab.until("player.time > 0")
    keys.press("Space")
    assert page.evaluate("[player.playing, player.time % 1]") == [False, 0]

    def picture():
        return page.evaluate("(player.advance(0), document.querySelector('.overview').toDataURL())")

    by_speed = picture()
    keys.press("c")
    assert picture() != by_speed and page.is_visible("#top-speeds")
    tab.click_car(7)
    for _ in range(5):
        keys.press("+")
    box = page.locator(".overview").first.bounding_box()
    middle = {"x": box["width"] / 2, "y": box["height"] / 2}
    assert tab.spot(7) == pytest.approx(middle, abs=1)
    page.mouse.move(box["x"] + 100, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 130, box["y"] + 100)
    page.mouse.up()
    assert tab.spot(7) == pytest.approx(middle | {"x": middle["x"] + 30}, abs=1)


def test_names_stay_text_and_a_users_road_fits_a_phone(visit, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    name = "</script><img src=x onerror='window.ran=1'> $data <!--"
    tab = visit(replay("fukui:Fukui", {name: "published"}, horizon=5), size=(360, 640))
    assert tab.texts(".panel h2") == [name] and name in tab.page.title()
    assert tab.texts(".feature dt") == ["speed", "gap"]
    assert tab.texts(".action")[0].startswith("Action: ") and tab.texts(".reward") == ["–"]  # noqa: RUF001
    found = "[window.ran, document.images.length, document.documentElement.scrollWidth]"
    assert tab.page.evaluate(found) == [None, 0, 360]


def test_a_notebook_shows_it_and_a_stored_one_still_opens(visit):
    tab = visit((ROOT / "tests/stored/format-1/replay.html").as_uri())
    assert tab.texts(".panel h2") == ["expert"]
    shown = replay("PaceCar", {'a "b" & c': "expert"}, horizon=5)
    assert html.escape(shown.html) in shown._repr_html_()
    tab.page.goto("about:blank")
    tab.page.set_content(shown._repr_html_())
    assert tab.page.frame_locator("iframe").locator(".panel h2").inner_text() == 'a "b" & c'


def test_playing_live_in_two_tabs(serve, visit):
    address, fields = serve("PaceCar", horizon=40, cars=6, p0=0.0), {"cars": 6, "p0": 0.0}
    tab, other = visit(address), visit(address)
    page = tab.page
    assert tab.texts(".panel h2") == ["expert", "published"]
    tab.go_to(5)
    tab.click_car(3)
    tab.until("player.braked")
    tab.go_to(8)
    assert max(numbers(tab.texts(".inspector .speed"))) <= 1

    page.locator("input[name=controlled]").fill("7")
    assert "7 is more than the 6 cars" in page.locator(".notice.error").inner_text()
    assert page.locator("input[name=controlled]").input_value() == "1"
    page.select_option("#policy", "pretrained")
    tab.until("player.panels[0].name === 'pretrained'")
    tab.go_to(10)

    page.locator("input[name=cars]").fill("4")
    tab.until("player.panels[0].episode.cars(0).size === 4")
    page.click("#drive")
    page.wait_for_selector(".lever")
    for _ in range(6):
        page.keyboard.press("ArrowDown")
    page.click(".lever button:last-child")
    page.evaluate("void (window.before = player.panels)")
    page.click("#restart")
    tab.until("player.panels !== before")
    tab.go_to(40)
    assert tab.texts(".lever output") == ["Aim for 1 cells/step"]
    assert tab.texts(".panel h2") == ["You", "published"]
    own, rival = numbers(tab.texts(".return .value"))
    assert own < rival / 2 and "episode is over" in page.locator(".notice").inner_text()

    other.go_to(40)
    untouched = [
        evaluate("PaceCar", name, 1, horizon=40, **fields) for name in other.texts("#panels h2")
    ]
    expected = [result["return"].mean for result in untouched]
    assert numbers(other.texts(".return .value")) == pytest.approx(expected, abs=0.06)
