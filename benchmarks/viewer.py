"""Open maps of 100,000 poses in headless Chromium without a GPU, and move them about.

Usage: python -m benchmarks.viewer
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import graphslam
from graphslam import Graph, geometry
from tests.viewer.browsing import DRAWN, chromium
from tests.worlds import random_poses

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


def city(dimension: int) -> Graph:
    """A random drive along streets 10 m apart, which closes a loop wherever it has been before."""
    rng, places, heading = np.random.default_rng(0), np.zeros((POSES, 3)), 0.0
    for k in range(1, POSES):
        turning = k % 10 == 1
        while turning:
            heading = rng.integers(4) * np.pi / 2
            ahead = places[k - 1, :2] + 10 * np.array([np.cos(heading), np.sin(heading)])
            turning = np.abs(ahead).max() > 301
        places[k] = *(places[k - 1, :2] + [np.cos(heading), np.sin(heading)]).round(), heading
    truth = places if dimension == 2 else geometry.to_3d(places)
    if dimension == 3:
        truth[:, 2] = 30 * np.sin(places[:, 0] / 80) * np.cos(places[:, 1] / 80)
    order = np.lexsort((np.arange(POSES), *places.T[:2]))
    again = (places[order[1:], :2] == places[order[:-1], :2]).all(axis=1)
    closures = np.array([order[:-1][again], order[1:][again]])[:, ::2]
    graph, steps = Graph(dimension), np.array([np.arange(POSES - 1), np.arange(1, POSES)])
    for add, (first, second) in (graph.add_odometry, steps), (graph.add_relative_pose, closures):
        noise = random_poses(rng, dimension, len(first), 0.005)
        exact = geometry.between(truth[first], truth[second])
        add(first, second, geometry.compose(exact, noise), sigmas=0.005)
    return graph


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
            result, path = graphslam.optimize(city(dimension)), Path(folder) / f"{dimension}D.html"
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
