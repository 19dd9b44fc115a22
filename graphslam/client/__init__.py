"""The service's client. It needs numpy and grpc only; docs/service.md shows its use."""

from graphslam.client.aio import AsyncClient, AsyncLocalizationStream, AsyncRobotStream
from graphslam.client.answers import (
    Correction,
    LandmarkEstimates,
    MapInfo,
    MapUpdate,
    PoseEstimates,
    ReducedMap,
)
from graphslam.client.connection import RequestError, ServiceError
from graphslam.client.jobs import Job
from graphslam.client.localizing import LocalizationStream
from graphslam.client.maps import Client
from graphslam.client.robot import RobotStream
from graphslam.model.sensing import Beams, Sightings, State
from graphslam.wire.runs import EARLIER_RUN

__all__ = [
    "EARLIER_RUN",
    "AsyncClient",
    "AsyncLocalizationStream",
    "AsyncRobotStream",
    "Beams",
    "Client",
    "Correction",
    "Job",
    "LandmarkEstimates",
    "LocalizationStream",
    "MapInfo",
    "MapUpdate",
    "PoseEstimates",
    "ReducedMap",
    "RequestError",
    "RobotStream",
    "ServiceError",
    "Sightings",
    "State",
]
