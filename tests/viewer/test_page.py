"""Results and files in a real browser."""

import io

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import graphslam
from graphslam import Graph, Kind, Trust, eif
from tests.viewer.browsing import DRAWN, on_stage, viewing
from tests.worlds import chain, world

MARKUP = '<script>alert(1)</script><img src=x onerror="alert(2)">'


@pytest.fixture
def show(page, tmp_path):
    def show(content, name="map"):
        path = tmp_path / f"{name}.html"
        assert graphslam.write(content, path) == []
        page.goto(path.as_uri())
        page.wait_for_selector(DRAWN)

    return show


def pixel_of(page, point):
    x, y, _ = on_stage(page, f"[...stage.camera.project({[*map(float, point), 0][:3]})]")
    return page.locator("#map").bounding_box()["x"] + x, y


def colour_at(page, point):
    """The most vivid of the pixels there, as a thin line is blended with the ground."""
    x, y = pixel_of(page, point)
    picture = page.screenshot(clip={"x": int(x) - 1, "y": int(y) - 1, "width": 3, "height": 3})
    pixels = np.array(Image.open(io.BytesIO(picture)).convert("RGB"), int).reshape(-1, 3)
    return pixels[np.ptp(pixels, axis=1).argmax()]


def terms(page, selector):
    names, values = (page.locator(f"{selector} {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def numbers(page, caption):
    cells = page.locator("#inspector table", has_text=caption).locator("td").all_inner_texts()
    return np.array([float(cell.replace(",", "")) for cell in cells])


def drag(page, dx, dy):
    page.mouse.move(700, 300)
    page.mouse.down()
    page.mouse.move(700 + dx, 300 + dy, steps=3)
    page.mouse.up()


def yard():
    """A 10 m square whose closures fit well (id 10), badly (11), and not at all (12)."""
    graph = Graph()
    corners = [[0, 0, 0], [10, 0, 0], [10, 10, 0], [0, 10, 0]]
    graph.add_poses(range(4), corners, fixed=True)
    graph.add_odometry([0, 1, 2], [1, 2, 3], np.diff(corners, axis=0), sigmas=0.1)
    offsets = [[0, -10, 0], [9, 10, 0], [3, 4, 0]]
    graph.add_relative_pose([3, 0, 1], [0, 2, 3], offsets, sigmas=0.05, ids=[10, 11, 12])
    graph.set_trust(12, Trust.REJECTED)
    graph.add_landmarks(2**63 + 1, [0, -1])
    graph.add_range_bearing(0, 2**63 + 1, [4, -np.pi / 4], sigmas=[0.5, 0.02], ids=20)
    return graph


def test_a_result_is_one_file_that_loads_nothing(page, show):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.context.set_offline(True)
    show(graphslam.optimize(yard()))
    assert [url for url in asked if not url.startswith(("data:", "blob:"))] == [page.url]
    facts = terms(page, "#facts")
    assert [facts[name] for name in ("Poses", "Landmarks", "Factors")] == ["4", "1", "7"]
    assert facts["χ² after"] == "400"
    assert page.locator("#worst button").first.inner_text() == "Relative pose 11\n400"
    # 5 on the diagonal, and two for each of the 6 factors in use
    assert page.inner_text("#pattern-note") == "68% of its blocks"
    for chart in "costs", "pattern":
        shades = np.unique(Image.open(io.BytesIO(page.locator(f"#{chart}").screenshot())))
        assert len(shades) > 5


def test_closures_are_coloured_by_residual_and_a_click_gives_their_numbers(page, show):
    show(graphslam.optimize(yard()))
    good, bad, rejected = (colour_at(page, point) for point in ([0, 5.3], [7.3, 7.3], [7.3, 2.7]))
    assert (good.argmin(), bad.argmin(), rejected.argmax()) == (0, 1, 0)  # teal, magenta, red
    assert bad[2] - bad[1] > 30 > rejected[2] - rejected[1]

    page.mouse.click(*pixel_of(page, [3, 3]))
    expect(page.locator("#inspector h2")).to_contain_text("Relative pose 11")
    told = terms(page, "#inspector")
    assert [told[name] for name in ("From", "To", "χ²")] == ["pose 0", "pose 2", "400"]
    assert numbers(page, "Measured").tolist() == [9, 10, 0]
    assert numbers(page, "Residual").tolist() == [1, 0, 0]
    assert numbers(page, "Information").tolist() == (400 * np.eye(3)).ravel().tolist()
    page.mouse.click(*pixel_of(page, [3, 7]))
    assert terms(page, "#inspector")["State"] == "rejected"

    page.get_by_label("Rejected").uncheck()
    page.mouse.click(*pixel_of(page, [3, 7]))
    expect(page.locator("#inspector")).to_be_hidden()
    assert np.ptp(colour_at(page, [7.3, 2.7])) < 20


def test_a_landmark_has_its_ellipse_and_its_exact_id(page, show):
    result = graphslam.optimize(yard())
    show(result)
    (centre,), (covariance,) = result.landmarks.values, result.landmark_covariances()
    variances, axes = np.linalg.eigh(covariance)
    major, minor = np.sqrt(5.991 * variances[1]) * axes.T[::-1]
    assert colour_at(page, centre + major * np.sign(major[0])).argmax() == 1  # green
    assert np.ptp(colour_at(page, centre + minor)) < 20
    page.mouse.click(*pixel_of(page, centre))
    expect(page.locator("#inspector h2")).to_contain_text(f"Landmark {2**63 + 1}")
    np.testing.assert_allclose(numbers(page, "Covariance"), covariance.ravel(), rtol=1e-3)

    page.click("#before")
    assert numbers(page, "Value").tolist() == [0, -1]
    assert colour_at(page, [0, -1]).argmax() == 1


def test_pan_zoom_and_the_scale_bar(page, show):
    show(graphslam.optimize(yard()))
    start = pixel_of(page, [10, 10])
    drag(page, -40, 25)
    moved = pixel_of(page, [10, 10])
    np.testing.assert_allclose(np.subtract(moved, start), [-40, 25], atol=0.01)
    expect(page.locator("#inspector")).to_be_hidden()
    widths = []
    for turn in 0, -900:
        page.mouse.move(*moved)
        page.mouse.wheel(0, turn)
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        widths.append(moved[0] - pixel_of(page, [9, 10])[0])
        length, unit = page.inner_text("#scale").split()
        metres, bar = int(length) / {"m": 1, "cm": 100}[unit], page.locator("#scale").bounding_box()
        assert bar["width"] == pytest.approx(metres * widths[-1], rel=0.05)
    assert widths[1] > 4 * widths[0]
    page.keyboard.press("f")
    np.testing.assert_allclose(pixel_of(page, [10, 10]), start)


@pytest.mark.parametrize("dimension", [2, 3])
def test_every_kind_of_factor_shows_its_numbers(page, show, rng, dimension):
    result = graphslam.optimize(world(rng, dimension, list(Kind)[1:], count=10)[0])
    show(result)
    assert on_stage(page, "stage.moment.chi2.reduce((a, b) => a + b)") == pytest.approx(result.chi2)
    link = 0
    for table in result.graph.factors.values():
        on_stage(
            page,
            f'import("viewer/inspector.js").then(({{ inspect }}) => '
            f"{{ stage.select({{ link: {link} }}); inspect(stage); }})",
        )
        link += len(table)
        names = page.locator("#inspector table", has_text="Measured").locator("th")
        assert names.count() == table.measurements.shape[1]
        np.testing.assert_allclose(numbers(page, "Measured"), table.measurements[0], atol=1e-3)
        np.testing.assert_allclose(numbers(page, "Information"), table.information[0].flat, 1e-3)

    tower = [*result.poses.values[0, :2], 5]
    start = pixel_of(page, tower)
    drag(page, 50, 30)
    shift = np.subtract(pixel_of(page, tower), start)
    assert np.allclose(shift, [50, 30]) == (dimension == 2)  # in 3D it orbits
    assert on_stage(page, "stage.camera.yaw !== 0") == (dimension == 3)


def test_scans_become_a_grid(page, show):
    graph = chain(2)
    graph.add_scan(0, np.linspace([0, 2.025], [2, 2.025], 200))
    show(graphslam.optimize(graph))
    wall, floor, beyond = (colour_at(page, [0.7, y]).mean() for y in (2.025, 1.2, 2.2))
    assert wall < 60 and floor == 255 and 220 < beyond < 250


def test_names_stay_text_and_each_robot_has_its_colour(page, show):
    graph = chain(2)
    graph.add_odometry(5, 6, [2, 0, 0], sigmas=0.1)
    graph.add_poses(range(3), robot=MARKUP)
    graph.add_poses([5, 6], [[0, 1, 0], [2, 1, 0]], robot="</script>$title", indices=[0, 1])
    title = MARKUP.replace("/", "")
    show(graphslam.optimize(graph), title)
    assert page.title() == page.inner_text("h1") == title
    assert page.locator("#layers .name").all_inner_texts()[:2] == [MARKUP, "</script>$title"]
    expect(page.locator("#warnings")).to_contain_text(MARKUP)
    assert np.abs(colour_at(page, [0.5, 0]) - colour_at(page, [0.5, 1])).max() > 50
    page.mouse.click(*pixel_of(page, [0.5, 0]))
    assert terms(page, "#inspector")["From"] == f"pose 0 of {MARKUP}"
    assert page.locator("img").count() == 0


def test_odd_graphs_are_shown_too(page, show):
    lone, loose = Graph(), chain(2)
    lone.add_poses(0, [1e6, 5e6, 0])
    loose.add_bearing(0, 7, [0.3], sigmas=0.1)
    for content, poses in (Graph(3), 0), (lone, 1), (chain(1), 2), (graphslam.optimize(loose), 3):
        show(content)
        assert terms(page, "#facts")["Poses"] == str(poses)
        assert page.is_visible("#before") == (not isinstance(content, Graph))


def test_a_large_map_is_sharp_again_after_a_move(page, show):
    graph, poses = Graph(), np.arange(30_000)
    graph.add_odometry(poses, poses + 1, [1, 0, 0.1], sigmas=0.1)
    show(eif.dead_reckon(graph))
    picture = page.locator("#map").screenshot()
    for dx in 64, -64:
        drag(page, dx, 0)
    page.wait_for_selector(DRAWN)
    was, now = (
        np.array(Image.open(io.BytesIO(shot)), int)
        for shot in (picture, page.locator("#map").screenshot())
    )
    assert np.abs(was - now).mean() < 0.01


def test_view_solves_a_graph_file_and_serves_it(page, tmp_path, cli):
    graph = yard()
    graphslam.write(graph, tmp_path / "<script>.g2o")
    with viewing(tmp_path / "<script>.g2o") as report:
        assert report["web"].startswith("http://127.0.0.1:")
        page.goto(report["web"])
        page.wait_for_selector(DRAWN)
        assert page.inner_text("h1") == "<script>.g2o"
        assert terms(page, "#facts")["χ² after"] == "400"
    assert "--insecure" in cli("view", "any.g2o", "--web", "0.0.0.0:0", status=2).stderr
