import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

from tests.requirements import lacking

EXAMPLES = Path(__file__).parents[2] / "examples"


def output(*command):
    return subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, timeout=200
    ).stdout


def test_the_python_robot_ends_where_it_began(address):
    x, y = map(float, output(sys.executable, EXAMPLES / "robot.py", address).split()[-2:])
    assert math.hypot(x, y) < 0.15


def test_a_node_robot_needs_only_the_proto_files(address, client):
    if not (shutil.which("node") and (EXAMPLES / "node" / "node_modules").is_dir()):
        lacking("install Node.js, and run `make test`")
    for _ in range(2):
        correction = json.loads(output("node", EXAMPLES / "node" / "robot.js", address))
        assert correction["index"] == 4
        assert math.hypot(*correction["pose"]) < 0.1
        assert client.get_map("square").factor_count == 5
