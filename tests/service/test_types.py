"""Types beyond poses, landmarks and the first eight factors, through a real server."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import MONOCULAR_SCALE, PLANE, Graph, InputError
from graphslam.client import Client
from graphslam_services.server.child import child_server
from tests.test_new_types import monocular_loop, seen_from_poses
from tests.worlds import chain

ROOT = Path(__file__).parents[2]
INSTALLED = """
import graphslam

BIAS = graphslam.vector_type("bias", 1)
CLOCK = graphslam.vector_type("clock_of_pose", 1, per_pose=True)

@graphslam.factor_type(graphslam.POSE, BIAS, measurement_size=1)
def biased_x(pose, bias, z):
    return (pose[0] + bias[0] - z[0],)
"""
RECIPE_IN_USE = """
import sys
from pathlib import Path
import graphslam
from graphslam.client import Client
from graphslam_services.server.child import child_server

assert Path(graphslam.__file__).is_relative_to(Path.cwd())
graph = graphslam.Graph()
graph.add_odometry(0, 1, [2.0, 0, 0], sigmas=0.1)
graph.add("driven", (0, 1), 2.5, sigmas=0.1)
graphslam.write(graph, "driven.slam")
stored = graphslam.read("driven.slam")
with child_server(Path("data")) as server, Client(server.address) as client:
    with client.stream("yard") as stream:
        stream.send(stored)
    results = graphslam.optimize(graph), graphslam.optimize(stored), client.result("yard")
print(*(round(result.poses.at(1)[0], 4) for result in results))
"""


@pytest.mark.long
def test_the_manuals_recipe_for_a_built_in_factor(tmp_path):
    page = (ROOT / "docs/architecture.md").read_text().partition("## Adding a built-in factor")[2]
    source, line = re.findall(r"```python\n(.*?)```", page, re.S)
    package = shutil.copytree(Path(graphslam.__file__).parent, tmp_path / "graphslam")
    (package / "factors" / re.search(r"`(\w+\.py)`", page)[1]).write_text(source)
    with (package / "factors/__init__.py").open("a") as families:
        families.write(line)
    assert len(line.splitlines()) == 1
    settings = os.environ | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", RECIPE_IN_USE]
    assert subprocess.check_output(command, cwd=tmp_path, env=settings).split() == [b"2.25"] * 3


@pytest.mark.parametrize("variable", [PLANE, MONOCULAR_SCALE])
def test_built_in_types_give_what_they_give_offline(client, name, rng, variable):
    graph = (seen_from_poses(rng, 3, PLANE) if variable == PLANE else monocular_loop(rng, 20))[0]
    client.replay(name, graph)
    ours, offline = client.result(name), graphslam.optimize(graph)
    assert ours.chi2 == pytest.approx(offline.chi2, rel=1e-4)
    assert_allclose(ours.variables(variable).values, offline.variables(variable).values, atol=1e-3)


def test_only_types_that_the_operator_installed_are_taken(client, name, tmp_path, monkeypatch):
    (tmp_path / "yard_types.py").write_text(INSTALLED)
    (record := tmp_path / "yard_types-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: yard-types\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[graphslam.types]\nyard = yard_types\n")
    exec(INSTALLED, own := {})
    graph = chain(2)
    graph.add_pose_prior(0, [0, 0, 0], sigmas=0.1)
    graph.add(own["biased_x"], ([0, 1, 2], 5), [3.0, 4.0, 5.0], sigmas=0.1)

    client.create_map(name)
    with pytest.raises(InputError, match=r"type 'custom\.bias\w*' is unknown"):
        client.add(name, graph)
    assert client.get_map(name).factor_count == 0

    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with child_server(tmp_path / "data") as server, Client(server.address) as other:
        other.replay("yard", graph)
        for robot, offset in ("robot", 1.0), ("scout", 2.0):
            clocks = Graph()
            clocks.add(own["CLOCK"].prior, 0, offset, sigmas=1)
            other.add("yard", clocks, robot=robot)
        alone = Graph()
        alone.add(own["BIAS"].prior, [1, 1], [1.0, 2.0], sigmas=1)
        other.replay("no-poses", alone)
    with child_server(tmp_path / "data") as server, Client(server.address) as other:
        result = other.result("yard")
        assert result.variables(own["BIAS"]).at(5) == pytest.approx(3)
        assert_allclose(result.variables(own["CLOCK"]).values, [[1], [2]])
        assert other.result("no-poses").variables(own["BIAS"]).at(1) == pytest.approx(1.5)
        assert not next(other.watch("no-poses")).corrections


@pytest.mark.parametrize("noun", ["poses", "landmarks"])
def test_fixed_false_frees_what_an_earlier_batch_fixed(client, name, noun):
    graph, (own, size) = chain(2), {"poses": (2, 3), "landmarks": (7, 2)}[noun]
    graph.add_point(0, 7, [2, 0], sigmas=0.1)
    graph.add_poses(0, [0, 0, 0], fixed=True)
    getattr(graph, f"add_{noun}")(own, 5 * np.eye(size)[0], fixed=True)
    client.replay(name, graph)
    for fixed, x in (None, 5), (False, 2):
        word = chain(1, start=2 if fixed is None else 3)
        getattr(word, f"add_{noun}")(own, **({} if fixed is None else {"fixed": fixed}))
        client.add(name, word)
        assert getattr(client.result(name), noun).at(own)[0] == pytest.approx(x, abs=1e-3)
