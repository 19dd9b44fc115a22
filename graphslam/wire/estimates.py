"""A solve's summary as a message, and back."""

from graphslam.result import Result, Summary, Termination
from graphslam.v1 import maps_pb2 as pb


def to_estimate(result: Result, sequences: dict[str, int]) -> pb.Estimate:
    summary = result.summary
    return pb.Estimate(
        revision=sum(sequences.values()),
        sequences=sequences,
        engine=summary.engine,
        termination=pb.Termination.Value(f"TERMINATION_{summary.termination.name}"),
        reason=summary.reason,
        initial_chi2=summary.initial_chi2,
        chi2=summary.chi2,
        costs=summary.costs,
        seconds=summary.seconds,
        phase_seconds=summary.phase_seconds,
        warnings=result.warnings,
        pose_count=len(result.poses),
        landmark_count=len(result.landmarks),
    )


def to_summary(estimate: pb.Estimate) -> Summary:
    return Summary(
        engine=estimate.engine,
        termination=Termination[pb.Termination.Name(estimate.termination).partition("_")[2]],
        reason=estimate.reason,
        initial_chi2=estimate.initial_chi2,
        chi2=estimate.chi2,
        costs=tuple(estimate.costs),
        seconds=estimate.seconds,
        phase_seconds=dict(sorted(estimate.phase_seconds.items())),
    )
