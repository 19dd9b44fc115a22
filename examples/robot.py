"""A robot that drives three laps of a circle on drifting odometry, and is corrected as it goes.

Run `graphslam serve`, and then: python examples/robot.py [HOST:PORT]
"""

import math
import random
import sys
import time

from graphslam import Graph
from graphslam.client import Client

LAP, SIGMAS = 60, [0.02, 0.02, 0.01]
x = y = heading = 0.0  # in the odometry frame

with Client(*sys.argv[1:]) as client, client.stream("circle", robot="rover") as stream:
    for index in range(1, 3 * LAP + 1):
        forward, turn = random.gauss(0.5, 0.02), random.gauss(2 * math.pi / LAP, 0.01)
        x, y = x + forward * math.cos(heading), y + forward * math.sin(heading)
        heading += turn

        news = Graph()
        news.add_odometry(index - 1, index, [forward, 0, turn], sigmas=SIGMAS)
        if index >= LAP:  # the robot recognises the place
            news.add_relative_pose(index - LAP, index, [0, 0, 0], sigmas=SIGMAS)
        stream.send(news)  # returns at once, even if the server is away

        if stream.correction and index % 20 == 0:
            print(f"step {index}: at {stream.correction.apply([x, y, heading]).round(2)}")
        time.sleep(0.02)

    stream.flush()
    print(f"odometry ends at {x:.2f} {y:.2f}; the map says", *client.poses("circle").values[-1, :2])
