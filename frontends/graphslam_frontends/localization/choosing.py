"""Choose a filter and a sensor model for a map."""

from weakref import WeakKeyDictionary

from graphslam.model.errors import InputError
from graphslam.occupancy import OccupancyGrid
from graphslam_frontends.localization.ekf import Hypotheses
from graphslam_frontends.localization.histogram import Histogram
from graphslam_frontends.localization.landmark_sensor import LandmarkSensor
from graphslam_frontends.localization.laser_sensor import BeamSensor, LaserSensor
from graphslam_frontends.localization.localizer import Localizer
from graphslam_frontends.localization.maps import LandmarkMap, Map
from graphslam_frontends.localization.mcl import PARTICLES, MonteCarlo
from graphslam_frontends.localization.sensor import Sensor
from graphslam_frontends.models.beam import BeamModel

METHODS = ("mcl", "ekf", "grid")
LASER_MODELS = {"field": LaserSensor, "beam": BeamSensor}
MOST_PARTICLES = 1_000_000  # an update then takes about a second

_sensors: "WeakKeyDictionary[Map, dict[str, Sensor]]" = WeakKeyDictionary()


def create_localizer(
    world: Map,
    method: str = "mcl",
    *,
    laser_model: str | BeamModel = "field",
    particles: tuple[int, int] = PARTICLES,
    seed: int = 0,
) -> Localizer:
    """Return a filter that searches the whole map, unless it is told where to `start_at`.

    `particles` is the least and the most that MCL uses. Filters of one map share its tables.
    """
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    if not isinstance(laser_model, BeamModel) and laser_model not in LASER_MODELS:
        choices = ", ".join(LASER_MODELS)
        raise InputError(f"there is no laser model {laser_model!r}; choose from {choices}")
    if not 10 <= particles[0] <= particles[1] <= MOST_PARTICLES:
        raise InputError(
            f"particles is {particles}; give a least and a most from 10 to {MOST_PARTICLES:,}"
        )
    if seed < 0:
        raise InputError(f"the seed is {seed}; it must be 0 or more")
    sensor = _sensor(world, laser_model)
    if method == "ekf":
        if not isinstance(sensor, LandmarkSensor):
            raise InputError(
                "the EKF needs a map of landmarks; in an occupancy grid use mcl or grid"
            )
        return Hypotheses(sensor)
    return MonteCarlo(sensor, particles, seed) if method == "mcl" else Histogram(sensor)


def _sensor(world: Map, laser_model: str | BeamModel) -> Sensor:
    if not isinstance(world, LandmarkMap | OccupancyGrid):
        raise InputError(f"a {type(world).__name__} is no map; pass what read_map returns")
    if isinstance(laser_model, BeamModel):
        if isinstance(world, LandmarkMap):
            raise InputError("a beam model needs an occupancy grid, and this map has landmarks")
        return BeamSensor(world, laser_model)
    known = _sensors.setdefault(world, {})
    if laser_model not in known:
        known[laser_model] = (
            LandmarkSensor(world)
            if isinstance(world, LandmarkMap)
            else LASER_MODELS[laser_model](world)
        )
    return known[laser_model]
