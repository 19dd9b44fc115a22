"""A robot that drives a circle on drifting odometry, and is corrected as it goes.

After two laps it reboots, and so counts its poses from 0 again, in a new odometry frame. Its
corrections are not in the map's frame until it recognises a place of its first run.

Run `graphslam serve`, and then: python examples/robot.py [HOST:PORT]
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from graphslam import Graph, geometry
from graphslam.client import EARLIER_RUN, Client

LAP, SIGMAS = 60, [0.02, 0.02, 0.01]  # steps; metres, metres and radians of each step
SPARE_ID = 10**9  # under which an update names a pose of an earlier run
rng = np.random.default_rng(0)


def run(client, spool, laps, earlier_offset=None):
    """Drive from the circle's start. Return what the map added to this run's pose indices."""
    odom_T_robot = np.zeros(3)
    with client.stream("circle", robot="rover", spool=spool, new_run=True) as stream:
        for index in range(1, laps * LAP + 1):
            step = rng.normal([0.5, 0, 2 * math.pi / LAP], SIGMAS)
            odom_T_robot = geometry.compose(odom_T_robot, step)

            update = Graph()
            update.add_poses(index, odom_T_robot, stamps=time.time())
            update.add_odometry(index - 1, index, step, sigmas=SIGMAS)
            if index >= LAP:  # it recognises a place of this run
                update.add_relative_pose(index - LAP, index, [0, 0, 0], sigmas=SIGMAS)
            if earlier_offset is not None and index >= LAP // 2:  # or one of the run before
                update.add_poses(SPARE_ID, robot=EARLIER_RUN, indices=earlier_offset + index)
                update.add_relative_pose(SPARE_ID, index, [0, 0, 0], sigmas=SIGMAS)
            stream.send(update)  # returns at once, even if the server is away

            if index % 20 == 0:
                correction = stream.correction
                if correction and correction.in_map_frame:
                    print(f"step {index}: at {correction.apply(odom_T_robot).round(2)}")
                else:
                    print(f"step {index}: not placed in the map")
            time.sleep(0.02)
    return stream.index_offset


with Client(*sys.argv[1:]) as client, tempfile.TemporaryDirectory() as folder:
    spool = Path(folder, "rover.spool")  # a real robot keeps it where a reboot does not clear it
    offset = run(client, spool, laps=2)
    print("reboot")
    run(client, spool, laps=1, earlier_offset=offset)
    print("the map says that it ends at", *client.poses("circle").values[-1, :2].round(3))
