"""The service's client. It needs numpy and grpc only; docs/service.md shows its use."""

from graphslam.client.connection import RequestError, ServiceError
from graphslam.client.maps import Client, LandmarkEstimates, MapInfo, PoseEstimates

__all__ = [
    "Client",
    "LandmarkEstimates",
    "MapInfo",
    "PoseEstimates",
    "RequestError",
    "ServiceError",
]
