"""Each class of factor that `from_gtsam` takes, built by GTSAM and solved by both."""

import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphslam
from graphslam import MONOCULAR_SCALE, PLANE, GraphError, geometry
from graphslam.engines.gtsam_model import to_pose
from graphslam.interop import from_gtsam
from graphslam.interop.gtsam_factors import COUNTERPARTS, EQUALITIES
from tests.worlds import random_information, random_poses

# Noise, and so a wrong weight, moves the solution by about SIGMA. The residuals of the two
# libraries differ in terms of second order.
SIGMA, SAME, COUNT = 1e-4, 2e-6, 6
POINTS, PLANES = 100, 200  # the first keys
noiseModel = gtsam.noiseModel


class Scene:
    """Poses on a chain from a prior, and points and planes that are loosely placed."""

    def __init__(self, rng, name):
        self.rng, self.d = rng, (COUNTERPARTS.get(name) or EQUALITIES[name]).dimension
        self.factors, self.values, d = gtsam.NonlinearFactorGraph(), gtsam.Values(), self.d
        self.poses = [to_pose(pose) for pose in random_poses(rng, d, COUNT, 2.0)]
        self.points = 3 * rng.normal(size=(COUNT, d))
        self.sensor, self.field = to_pose(random_poses(rng, d, 1)[0]), rng.normal(size=d)
        self.planes = [gtsam.OrientedPlane3(row) for row in rng.normal(size=(COUNT, 4))]
        self.group = "Similarity3" if "Similarity" in name else f"Pose{d}"
        if "Similarity" in name:
            parts = [(p.rotation(), p.translation(), rng.uniform(0.5, 2)) for p in self.poses]
            self.poses = [gtsam.Similarity3(*part) for part in parts]
        if "Equality2" in name:
            self.poses[3] = self.poses[0]
        size, first = self.poses[0].dim(), self.off(self.poses[0])
        self.add(f"PriorFactor{self.group}", 0, first, self.diagonal(size))
        for k, pose in enumerate(self.poses):
            self.values.insert(k, pose)
            if k:
                step = self.off(self.poses[k - 1].between(pose))
                self.add(f"BetweenFactor{self.group}", k - 1, k, step, self.noise(size))
            self.values.insert(POINTS + k, self.points[k])
            self.add(f"PriorFactorPoint{d}", POINTS + k, self.off(self.points[k]), self.noise(d))
            if "Plane" in name:
                self.values.insert(PLANES + k, self.planes[k])
                self.add("OrientedPlane3Factor", *self.plane_seen(0, k))

    def add(self, name, *arguments):
        self.factors.add(getattr(gtsam, name)(*arguments))

    def noise(self, size):
        return noiseModel.Gaussian.Information(random_information(self.rng, 1, size, SIGMA)[0])

    def diagonal(self, size):
        return noiseModel.Diagonal.Sigmas(SIGMA * self.rng.uniform(0.5, 2, size))

    def off(self, exact):
        if hasattr(exact, "retract"):
            return exact.retract(self.rng.normal(0, SIGMA, exact.dim()))
        return exact + self.rng.normal(0, SIGMA, np.shape(exact))

    def plane_seen(self, pose, k):
        seen = self.off(self.planes[k].transform(self.poses[pose]))
        return seen.planeCoefficients(), self.noise(3), pose, PLANES + k

    def arguments(self, name, k):
        """Return those of one factor at pose k."""
        d, off, noise, j = self.d, self.off, self.noise, (k + 3) % COUNT
        pose, point, other, size = self.poses[k], self.points[k], self.poses[j], self.poses[k].dim()
        key, target = (j, other.translation()) if "Pose" in name else (POINTS + k, point)
        arm, turn, bias = self.sensor.translation(), pose.rotation(), 0.1 * self.points[0]

        def reading():
            field = 2 * self.field / np.linalg.norm(self.field)
            return off(pose.compose(self.sensor).rotation().unrotate(field) + bias)

        def attitude():
            seen = off(gtsam.Unit3(turn.unrotate(self.field)))
            return k, gtsam.Unit3(self.field), noiseModel.Isotropic.Sigma(2, SIGMA), seen

        def plane_normal():
            return PLANES + k, off(self.planes[k]).planeCoefficients(), noise(2)

        def between_points():
            distance = np.linalg.norm(point - self.points[j])
            return POINTS + k, POINTS + j, off(distance), noise(1)

        prior = (POINTS + k, point, d) if "Point" in name else (k, pose, size)
        by_prefix = {
            "BetweenFactor": lambda: (k, j, off(pose.between(other)), noise(size)),
            "NonlinearEquality2": lambda: (0, 3),
            "NonlinearEquality": lambda: prior[:2],
            ("PriorFactor", "ExtendedPrior"): lambda: (
                prior[0],
                off(prior[1]),
                self.diagonal(size) if "Similarity" in name else noise(prior[2]),
            ),
            "PoseTranslationPrior": lambda: (k, off(pose), noise(d)),
            "PoseRotationPrior": lambda: (k, off(pose), noise(size - d)),
            "RangeFactorWithTransform": lambda: (
                *(k, key, off(pose.compose(self.sensor).range(target))),
                *(noise(1), self.sensor),
            ),
            ("RangeFactor2D", "RangeFactor3D", "RangeFactorPose"): lambda: (
                *(k, key, off(pose.range(target))),
                noise(1),
            ),
            "RangeFactor": between_points,
            "BearingFactor": lambda: (k, key, off(pose.bearing(target)), noise(d - 1)),
            "BearingRange": lambda: (
                *(k, key, off(pose.bearing(target))),
                *(off(pose.range(target)), noise(d)),
            ),
            "KnownLandmarkFactor2": lambda: (k, point, off(pose.transformFrom(point)), noise(d)),
            "KnownLandmarkFactor": lambda: (k, point, off(pose.transformTo(point)), noise(d)),
            "MagPose": lambda: (k, reading(), 2.0, self.field, bias, noise(d), self.sensor),
            "GPSFactorArm": lambda: (k, off(pose.transformFrom(arm)), arm, noise(3)),
            "GPSFactor": lambda: (k, off(pose.translation()), noise(3)),
            "Attitude": attitude,
            "OrientedPlane3Factor": lambda: self.plane_seen(k, j),
            "OrientedPlane3DirectionPrior": plane_normal,
        }
        return next(make for prefix, make in by_prefix.items() if name.startswith(prefix))()

    def assert_same_solution(self, values):
        parameters = gtsam.GaussNewtonParams()
        parameters.setErrorTol(-1), parameters.setLinearSolverType("MULTIFRONTAL_QR")
        solver = gtsam.GaussNewtonOptimizer(self.factors, self.values, parameters)
        for _ in range(30):
            solver.iterate()
        theirs, d = solver.values(), self.d
        result = graphslam.optimize(from_gtsam(self.factors, values))
        assert not result.warnings
        for k in range(COUNT):
            pose, ours = getattr(theirs, f"at{self.group}")(k), result.poses.at(k)
            scale = pose.scale() if self.group == "Similarity3" else 1
            assert_allclose(ours[:d], scale * pose.translation(), atol=SAME, rtol=0)
            assert_allclose(geometry.rotation_matrix(ours), pose.rotation().matrix(), atol=SAME)
            point = theirs.atVector(POINTS + k)
            assert_allclose(result.landmarks.at(POINTS + k), point, atol=SAME, rtol=0)
            if self.group == "Similarity3":
                assert_allclose(result.variables(MONOCULAR_SCALE).at(k), scale, atol=SAME)
            if theirs.exists(PLANES + k):
                plane = theirs.atOrientedPlane3(PLANES + k).planeCoefficients()
                assert_allclose(result.variables(PLANE).at(PLANES + k), plane, atol=SAME)


@pytest.mark.parametrize("name", [*COUNTERPARTS, *EQUALITIES])
def test_gtsam_finds_our_solution(rng, name):
    scene = Scene(rng, name)
    for k in [2] if "Equality" in name else range(COUNT):
        scene.add(name, *scene.arguments(name, k))
    scene.assert_same_solution(scene.values)
    scene.assert_same_solution(None)


@pytest.mark.parametrize("loss", ["Null", "Huber", "Cauchy", "DCS"])
def test_gtsam_finds_our_solution_under_a_loss(rng, loss):
    scene = Scene(rng, "BetweenFactorPose2")
    estimator = getattr(noiseModel.mEstimator, loss)(*([] if loss == "Null" else [2.5]))
    step = scene.poses[0].between(scene.poses[1]).retract([9 * SIGMA, 0, 0])
    scene.add("BetweenFactorPose2", 0, 1, step, noiseModel.Robust.Create(estimator, scene.noise(3)))
    scene.assert_same_solution(scene.values)


UNIT = noiseModel.Unit.Create
TUKEY = noiseModel.Robust.Create(noiseModel.mEstimator.Tukey(1), UNIT(6))
TIED = noiseModel.Gaussian.Information(np.eye(7) + 1)


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (gtsam.BetweenFactorRot2(0, 1, gtsam.Rot2(), UNIT(1)), "BetweenFactorRot2 has no equal"),
        (gtsam.PriorFactorPose2(5, gtsam.Pose2(), UNIT(3)), "PriorFactorPose2 mixes 2D and 3D"),
        (gtsam.PriorFactorPose3(0, gtsam.Pose3(), TUKEY), "the loss Tukey"),
        (gtsam.GPSFactor(0, np.zeros(3), UNIT(2)), "GPSFactor has noise of dimension 2"),
        (gtsam.BetweenFactorPose3(1, 1, gtsam.Pose3(), UNIT(6)), "relative_pose links pose 1"),
        (gtsam.PriorFactorSimilarity3(7, gtsam.Similarity3(), TIED), ".*not correlated"),
        (gtsam.ExtendedPriorFactorPose3(0, gtsam.Pose3(), np.ones(6), UNIT(6)), ".*with a mean"),
        (
            gtsam.AttitudeFactorPose3(0, gtsam.Unit3(), noiseModel.Diagonal.Sigmas([1, 2])),
            ".*the same noise",
        ),
    ],
)
def test_what_has_no_equal_is_named_by_its_place(factor, message):
    factors = gtsam.NonlinearFactorGraph()
    factors.add(gtsam.BetweenFactorPose3(0, 1, gtsam.Pose3(), UNIT(6)))
    factors.add(factor)
    with pytest.raises(GraphError, match=f"item 1: {message}"):
        from_gtsam(factors)


def test_a_value_of_another_type_is_named():
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(gtsam.PriorFactorPose2(key := gtsam.symbol("x", 4), gtsam.Pose2(), UNIT(3)))
    values.insert(key, gtsam.Pose3())
    with pytest.raises(GraphError, match="x4 is no 2D pose"):
        from_gtsam(factors, values)
