"""Decisions on landmarks as messages, and back."""

from collections.abc import Iterable

import numpy as np

from graphslam.model.decisions import Correspondence, Decision
from graphslam.v1 import landmarks_pb2 as pb


def to_evidence(message: pb.Correspondence) -> Correspondence:
    return Correspondence(message.chi2, message.p_value, message.log_likelihood_ratio)


def to_decision(message: pb.Decision) -> Decision:
    return Decision(
        message.id,
        "split" if message.is_split else "merge",
        message.source,
        message.target,
        np.array(message.factor_ids[:], np.uint64),
        to_evidence(message.evidence) if message.HasField("evidence") else None,
        message.by_search,
        message.undone,
    )


def from_decision(decision: Decision, staying: Iterable[int] = ()) -> pb.Decision:
    return pb.Decision(
        id=decision.id,
        is_split=decision.kind == "split",
        source=decision.source,
        target=decision.target,
        factor_ids=decision.factors.tolist(),
        staying_factor_ids=staying,
        evidence=pb.Correspondence(**vars(decision.evidence)) if decision.evidence else None,
        by_search=decision.by_search,
        undone=decision.undone,
    )
