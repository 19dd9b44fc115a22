"""Graphs to messages and back, for the client and the server alike."""

import re

from graphslam.model.errors import GraphError

DEFAULT_ADDRESS = "127.0.0.1:7526"
DEFAULT_ROBOT = "robot"


def check_map_id(map_id: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,128}", map_id):
        raise GraphError(
            "a map's name must be 1 to 128 letters, digits, dots, dashes or underscores"
        )


def check_robot(robot: str) -> None:
    if not (1 <= len(robot) <= 128 and robot.isprintable()):
        raise GraphError(f"robot {robot[:128]!r} must be named by 1 to 128 printable characters")
