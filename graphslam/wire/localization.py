"""A localising robot's readings and state as messages, and back."""

import numpy as np

from graphslam.model.errors import GraphError
from graphslam.model.sensing import Beams, Reading, Sightings, State
from graphslam.model.validation import symmetric, upper_triangles
from graphslam.v1 import localization_pb2 as pb
from graphslam.v1.estimate_pb2 import TrackingState

_PREFIX = "TRACKING_STATE_"


def put_reading(reading: Reading | None, request: pb.LocalizeRequest) -> None:
    if isinstance(reading, Beams):
        request.beams.origin[:] = reading.origin.tolist()
        request.beams.points[:] = reading.points.ravel().tolist()
    elif isinstance(reading, Sightings):
        request.sightings.measurements[:] = reading.measurements.ravel().tolist()
        request.sightings.information[:] = upper_triangles(reading.information).ravel().tolist()
        request.sightings.landmarks[:] = reading.landmarks.tolist()
        request.sightings.identified[:] = reading.identified.tolist()
    elif reading is not None:
        raise GraphError(f"a {type(reading).__name__} is no reading; pass Beams or Sightings")


def to_reading(request: pb.LocalizeRequest) -> Reading | None:
    if request.HasField("beams"):
        if len(request.beams.points) % 2:
            raise GraphError("beams.points has an odd count of numbers; send x and y of each")
        return Beams(
            np.reshape(request.beams.points[:], (-1, 2)), request.beams.origin[:] or (0, 0)
        )
    if not request.HasField("sightings"):
        return None
    seen = request.sightings
    count, odd = divmod(len(seen.measurements), 2)
    identified = seen.identified[:] or [True] * len(seen.landmarks)
    if odd or len(seen.information) != 3 * count or len(identified) != len(seen.landmarks):
        raise GraphError(
            "the sightings' columns do not agree; each takes 2 measurements and 3 numbers of "
            "information, and each landmark one of `identified`"
        )
    names = [
        name if known else None for name, known in zip(seen.landmarks, identified, strict=True)
    ]
    information = symmetric(np.reshape(seen.information[:], (count, 3)), 2)
    return Sightings(
        np.reshape(seen.measurements[:], (count, 2)), names or None, information=information
    )


def from_state(state: State) -> "TrackingState.ValueType":
    return TrackingState.Value(_PREFIX + state.name)


def to_state(code: "TrackingState.ValueType") -> State | None:
    return State[TrackingState.Name(code).removeprefix(_PREFIX)] if code else None
