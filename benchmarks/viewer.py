"""Open maps of 100,000 poses in headless Chromium without a GPU, and move them about.

Usage: python -m benchmarks.viewer
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import graphslam
from benchmarks.cities import city
from tests.viewer.browsing import DRAWN, chromium

POSES, RUNS, FRAMES = 100_000, 3, 120
# One move of the mouse in each frame. Returns the time from each frame to the next.
MOVE = """async ([frames, wheel]) => {
  const map = document.getElementById("map"), times = [];
  for (let k = 0; k <= frames; k++) {
    const place = { clientX: 850 + 200 * Math.sin(k / 15), clientY: 450 + k, pointerId: 1 };
    map.dispatchEvent(wheel
      ? new WheelEvent("wheel", { ...place, deltaY: k < frames / 2 ? -30 : 30 })
      : new PointerEvent("pointermove", { ...place, buttons: 1 }));
    await new Promise(requestAnimationFrame);
    times.push(performance.now());
  }
  return times.slice(1).map((time, k) => time - times[k]);
}"""


def measure(browser, path: Path) -> list[str]:
    opening, moves = [], {False: [], True: []}
    for _ in range(RUNS):
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        began = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector(DRAWN)
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        opening.append(time.perf_counter() - began)
        page.mouse.move(850, 450)
        page.mouse.down()
        for wheel, frames in moves.items():
            frames += page.evaluate(MOVE, [FRAMES, wheel])
            page.wait_for_selector(DRAWN)
        page.close()
    return [
        f"{np.median(opening):.2f}",
        *("{:.0f}, {:.0f}".format(*np.percentile(frames, [50, 95])) for frames in moves.values()),
    ]


def main() -> None:
    print("| Map | Factors | Writing, s | File, MB | Opening, s | Dragging, ms | Zooming, ms |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for dimension in 2, 3:
            result, path = (
                graphslam.optimize(city(POSES, dimension)[0]),
                Path(folder) / f"{dimension}D.html",
            )
            began = time.perf_counter()
            graphslam.write(result, path)
            row = [
                path.stem,
                f"{result.graph.factor_count:,}",
                f"{time.perf_counter() - began:.1f}",
            ]
            row += [f"{path.stat().st_size / 1e6:.0f}", *measure(browser, path)]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
