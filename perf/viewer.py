"""The size of replays, and the time that Chromium's main thread spends on a frame of each.

It counts the thread's CPU time, so other work on the machine changes the result little.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import traffic_gym
from tests.viewer.browser import Tab, chromium

_FRAMES = 150
# Each frame moves the clock as it would at 60 frames a second, however slowly the frames come.
_PLAY = """() => {
    const advance = player.advance.bind(player);
    window.played = 0;
    player.advance = () => { played++; advance(1 / 60) };
    player.setPlaying(true);
}"""


def frame_milliseconds(browser: Any, page: Path) -> float:
    tab = Tab(browser, page.as_uri(), (1920, 1080))
    devtools = tab.page.context.new_cdp_session(tab.page)
    devtools.send("Performance.enable", {"timeDomain": "threadTicks"})
    tab.go_to(200)
    tab.page.evaluate(_PLAY)

    def after(frames: int) -> tuple[float, int]:
        tab.page.wait_for_function(f"played >= {frames}", polling=200)
        metrics = {
            m["name"]: m["value"] for m in devtools.send("Performance.getMetrics")["metrics"]
        }
        return metrics["TaskDuration"], tab.page.evaluate("played")

    (start, first), (end, last) = after(30), after(30 + _FRAMES)  # The first frames warm up.
    tab.page.close()
    return 1000 * (end - start) / (last - first)


def main() -> None:
    with TemporaryDirectory() as folder, chromium() as browser:
        for task in ("Motorway", "Freeway"):
            page = Path(folder, f"{task}.html")
            traffic_gym.replay(task, ["published", "pretrained"]).save(page)
            size, time = page.stat().st_size / 1e6, frame_milliseconds(browser, page)
            print(f"Two episodes of {task}: {size:.2f} MB, and {time:.1f} ms a frame")


if __name__ == "__main__":
    main()
