"""A robot that finds itself among a frozen map's unnamed posts, is carried off, and does so again.

Run `graphslam serve`, and then: python examples/localizing_robot.py [HOST:PORT]
"""

import sys

import numpy as np

from graphslam import Graph, geometry
from graphslam.client import Client, Sightings, State

rng = np.random.default_rng(0)
POSTS, SIGMAS = rng.uniform(-15, 15, (40, 2)), [0.05, 0.01]


def sense(pose):
    """Return the range and bearing of each post within 8 m."""
    x, y = geometry.transform(geometry.inverse(pose), POSTS).T
    polar = np.column_stack([np.hypot(x, y), np.arctan2(y, x)])
    return Sightings(rng.normal(polar[polar[:, 0] < 8], SIGMAS), sigmas=SIGMAS)


with Client(*sys.argv[1:]) as client:
    survey = Graph()
    survey.add_point([0] * len(POSTS), range(len(POSTS)), POSTS, sigmas=0.01)
    client.replay("posts", survey)
    client.configure("posts", frozen=True)

    truth, odometry, state = np.array([0.0, -6.0, 0.0]), np.zeros(3), None
    with client.localize("posts") as stream:
        for step in range(100):
            motion = np.array([0.3, 0.0, 0.05])
            truth = geometry.compose(truth, motion) if step != 50 else np.array([0.0, -6.0, 0.0])
            odometry = geometry.compose(odometry, rng.normal(motion, [0.01, 0.005, 0.005]))

            # A real robot would not wait, but read stream.correction whenever it needs its pose.
            correction = stream.send(0.2 * step, odometry, sense(truth)).result()
            if correction.state is not state:
                print(f"step {step}: {(state := correction.state)}")

    if state is State.TRACKING:
        miss = np.linalg.norm(correction.apply(odometry)[:2] - truth[:2])
        print(f"it ends {miss:.3f} m from where it thinks it is")
