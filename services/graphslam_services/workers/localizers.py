"""The filters of the robots that localise in frozen maps, one for each open stream.

The server imports this module too, so what loads a filter is imported where it is used.
"""

import threading
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.graph import Graph
from graphslam.model.errors import InputError
from graphslam.model.sensing import State
from graphslam.model.validation import as_numbers, refuse
from graphslam.v1.estimate_pb2 import Correction
from graphslam.v1.localization_pb2 import LocalizationSetup, LocalizeRequest
from graphslam.wire.localization import from_state, to_reading
from graphslam_frontends.models.motion import Drift
from graphslam_services.refusals import Refusal

if TYPE_CHECKING:
    from graphslam_frontends.localization.maps import Map

_robots: dict[int, "_Robot"] = {}


class FrozenMap:
    """One revision of a map, as the filters take it. Threads may share it."""

    def __init__(self, graph: Graph, revision: int) -> None:
        self.revision, self._graph = revision, graph
        self._drawing = threading.Lock()
        self._maps: dict[bool, Map] = {}

    def for_sensor(self, *, laser: bool) -> "Map":
        from graphslam_frontends.localization.maps import map_of

        laser = laser if len(self._graph.scans) and len(self._graph.landmarks) else True
        with self._drawing:
            if laser not in self._maps:
                self._maps[laser] = map_of(self._graph, for_laser=laser)
            return self._maps[laser]


class _Robot:
    def __init__(self, world: "Map", setup: LocalizationSetup, odom_T_robot: Floats) -> None:
        from graphslam_frontends.localization import create_localizer
        from graphslam_frontends.localization.feeding import Odometer

        self.world, self.odometer = world, Odometer(_drift(setup))
        self.laser = True
        self.localizer = create_localizer(world, setup.method or "mcl")
        if setup.map_from_odom:
            map_T_odom = as_numbers(setup.map_from_odom[:], (1, 3), "map_from_odom")[0]
            with suppress(InputError):  # it has driven off the map since, and must search
                self.localizer.start_at(geometry.compose(map_T_odom, odom_T_robot))
        elif setup.start:
            self.localizer.start_at(setup.start[:])


def answer(frozen: FrozenMap, stream: int, request: LocalizeRequest) -> Correction:
    """A stream that this worker does not know, or whose map has changed, starts from its setup."""
    odom_T_robot = as_numbers(request.odometry[:], (1, 3), "odometry")[0]
    stamp_s, reading = as_numbers(request.stamp, (1,), "stamp")[0], to_reading(request)
    robot = _robots.get(stream)
    laser = request.HasField("beams") if reading else robot is None or robot.laser
    world = frozen.for_sensor(laser=laser)
    if robot is None or robot.world is not world:
        robot = _robots[stream] = _Robot(world, request.setup, odom_T_robot)
    robot.laser = laser
    estimate = robot.odometer.step(stamp_s, odom_T_robot, reading).feed(robot.localizer)
    map_T_odom = geometry.compose(estimate.map_T_robot, geometry.inverse(odom_T_robot))
    return Correction(
        stamp=stamp_s,
        pose=estimate.map_T_robot.tolist(),
        covariance=estimate.covariance.ravel().tolist(),
        map_from_odom=map_T_odom.tolist() if estimate.state is State.TRACKING else [np.nan] * 3,
        state=from_state(estimate.state),
    )


def drop(stream: int) -> None:
    _robots.pop(stream, None)


def not_frozen(name: str) -> Refusal:
    message = f"{name} is not frozen; run `graphslam freeze --map {name.removeprefix('maps/')}`"
    return Refusal("FAILED_PRECONDITION", "NOT_FROZEN", message)


def _drift(setup: LocalizationSetup) -> Drift:
    if not (setup.sigma_per_sqrt_m or setup.sigma_per_sqrt_s):
        return Drift()
    rows = []
    for name in ("sigma_per_sqrt_m", "sigma_per_sqrt_s"):
        sigmas = as_numbers(getattr(setup, name)[:] or [0] * 3, (1, 3), name)
        refuse(sigmas < 0, name + " is {}; none may be below 0", sigmas)
        rows.append(tuple(sigmas[0].tolist()))
    return Drift(rows[0], rows[1], (0, 0, 0))
