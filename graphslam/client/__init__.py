"""The service's client. It needs numpy and grpc only; docs/service.md shows its use."""

from graphslam.client.aio import AsyncClient, AsyncRobotStream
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
from graphslam.client.maps import Client
from graphslam.client.robot import RobotStream

__all__ = [
    "AsyncClient",
    "AsyncRobotStream",
    "Client",
    "Correction",
    "Job",
    "LandmarkEstimates",
    "MapInfo",
    "MapUpdate",
    "PoseEstimates",
    "ReducedMap",
    "RequestError",
    "RobotStream",
    "ServiceError",
]
