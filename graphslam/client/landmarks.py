"""The client's calls that test, merge and split landmarks, and that marginalise."""

from collections.abc import Sequence
from typing import Literal

from numpy.typing import ArrayLike

from graphslam.client.answers import MapInfo, ReducedMap, to_info, to_reduced
from graphslam.client.connection import Connection, new_request_id
from graphslam.model.decisions import Correspondence, Decision
from graphslam.model.errors import InputError
from graphslam.model.validation import as_ids
from graphslam.v1 import maps_pb2 as pb
from graphslam.v1.batch_pb2 import PoseKeys, Removal
from graphslam.wire.decisions import to_decision, to_evidence


class LandmarkCalls:
    """They do to a map what `graphslam.association` and `graphslam.eif` do to a graph."""

    _connection: Connection

    def correspondence(self, name: str, first: int, second: int) -> Correspondence:
        request = pb.TestCorrespondenceRequest(name=f"maps/{name}", first=first, second=second)
        return to_evidence(self._connection.call("TestCorrespondence", request))

    def merge_landmarks(self, name: str, target: int, source: int) -> Decision:
        request = pb.MergeLandmarksRequest(
            name=f"maps/{name}", target=target, source=source, request_id=new_request_id()
        )
        return to_decision(self._connection.call("MergeLandmarks", request))

    def split_landmark(
        self, name: str, landmark: int, factor_ids: ArrayLike, new: int | None = None
    ) -> Decision:
        request = pb.SplitLandmarkRequest(
            name=f"maps/{name}",
            landmark=landmark,
            factor_ids=as_ids(factor_ids, "factor").ravel().tolist(),
            new_landmark=new,
            request_id=new_request_id(),
        )
        return to_decision(self._connection.call("SplitLandmark", request))

    def undo(self, name: str, decision_id: int) -> Decision:
        request = pb.UndoDecisionRequest(
            name=f"maps/{name}", decision_id=decision_id, request_id=new_request_id()
        )
        return to_decision(self._connection.call("UndoDecision", request))

    def decisions(self, name: str) -> list[Decision]:
        pages = self._connection.pages(
            "ListDecisions", pb.ListDecisionsRequest(parent=f"maps/{name}")
        )
        return [to_decision(decision) for page in pages for decision in page.decisions]

    def reduce(self, name: str, keep: Literal["poses", "landmarks"]) -> ReducedMap:
        if keep not in ("poses", "landmarks"):
            raise InputError(f"keep is {keep!r}; it must be 'poses' or 'landmarks'")
        request = pb.ReduceMapRequest(name=f"maps/{name}", keep_landmarks=keep == "landmarks")
        info = self._connection.call("GetMap", pb.GetMapRequest(name=f"maps/{name}"))
        return to_reduced(
            self._connection.pieces("ReduceMap", request), info.revision, info.dimension
        )

    def marginalize(
        self,
        name: str,
        *,
        poses: Sequence[tuple[str, int]] = (),
        landmarks: ArrayLike = (),
        thin: bool = False,
    ) -> MapInfo:
        """Remove (robot, index) poses and landmarks for good."""
        removal = Removal(
            robots=[robot for robot, _ in poses],
            poses=to_keys(poses),
            landmarks=as_ids(landmarks, "landmark").ravel().tolist(),
            thin=thin,
        )
        request = pb.MarginalizeRequest(
            name=f"maps/{name}", removal=removal, request_id=new_request_id()
        )
        return to_info(self._connection.call("Marginalize", request))


def to_keys(poses: Sequence[tuple[str, int]]) -> PoseKeys:
    """The keys refer to a list with each pose's robot."""
    return PoseKeys(indices=[index for _, index in poses], robots=range(len(poses)))
