"""A solve's summary as a message, and back."""

from collections.abc import Iterable, Mapping
from dataclasses import fields

from graphslam.result import Certificate, Summary, Termination
from graphslam.v1 import estimate_pb2 as pb


def to_estimate(
    summary: Summary, warnings: Iterable[str], revision: int, sequences: Mapping[str, int]
) -> pb.Estimate:
    return pb.Estimate(
        revision=revision,
        sequences=sequences,
        engine=summary.engine,
        termination=pb.Termination.Value(f"TERMINATION_{summary.termination.name}"),
        reason=summary.reason,
        initial_chi2=summary.initial_chi2,
        chi2=summary.chi2,
        costs=summary.costs,
        seconds=summary.seconds,
        phase_seconds=summary.phase_seconds,
        warnings=warnings,
    )


def to_certificate(message: pb.Certificate) -> Certificate:
    return Certificate(
        **{field.name: getattr(message, field.name) for field in fields(Certificate)}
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
