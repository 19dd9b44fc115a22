"""The one gate through which factors enter a graph."""

import numpy as np

from graphslam.factors.kinds import Kind
from graphslam.geometry import POSE_SIZE
from graphslam.model.errors import GraphError
from graphslam.model.losses import CAUCHY, SQUARED
from graphslam.model.tables import Factors, Identity, Trust
from graphslam.model.validation import (
    as_column,
    as_ids,
    as_information,
    as_numbers,
    as_poses,
    refuse,
)


def checked(factors: Factors, dimension: int) -> Factors:
    """Return a clean copy, or raise a GraphError that names the first bad item.

    Apart from `ids` and `variables`, a column may hold one item that serves every row.
    """
    kind = factors.kind
    ids = as_ids(factors.ids, "factor")
    count = len(ids)
    variables = as_ids(factors.variables, "variable")
    if variables.shape != (count, 1 if kind.is_prior else 2):
        raise GraphError(f"{count} {kind} factors cannot have variables of shape {variables.shape}")
    if kind.links_poses:
        reason = f"{kind} links pose {{}} to itself; correct one id, or remove the factor"
        refuse(variables[:, 0] == variables[:, 1], reason, variables[:, 0])

    convert = as_poses if kind.measures_pose else as_numbers
    shape = (count, kind.measurement_size(dimension))
    measurements = convert(factors.measurements, shape, f"{kind} measurement")
    if kind in (Kind.RANGE, Kind.RANGE_BEARING):
        reason = "range {} is negative; check that the range comes before the bearing"
        refuse(measurements[:, 0] < 0, reason, measurements[:, 0])

    losses = as_column(factors.losses, (count,), "loss", np.int64)
    refuse(
        (losses < SQUARED) | (losses > CAUCHY), "loss {} is unknown; use Huber or Cauchy", losses
    )
    scales = as_numbers(factors.loss_scales, (count,), "loss scale")
    refuse((losses != SQUARED) & (scales < 1e-9), "loss scale {} must be above 0", scales)
    trust = as_column(factors.trust, (count,), "trust", np.int64)
    refuse((trust < 0) | (trust > len(Trust) - 1), "trust {} is unknown; use a Trust value", trust)

    identities = as_column(factors.identities, (count,), "identity", np.int64)
    signatures = as_numbers(factors.signatures, (count,), "signature", optional=True)
    if identities.any():
        reason = (
            f"{kind} cannot have identity {{}}; a sighting with no landmark needs range and bearing"
        )
        refuse(
            (identities < 0) | (identities > kind.places_landmark * max(Identity)),
            reason,
            identities,
        )

    return Factors(
        kind=kind,
        ids=ids,
        variables=np.ascontiguousarray(variables),
        measurements=measurements,
        information=as_information(factors.information, count, kind.residual_size(dimension)),
        mountings=np.empty((count, 0))
        if kind.links_poses
        else as_poses(factors.mountings, (count, POSE_SIZE[dimension]), "mounting"),
        losses=losses.astype(np.uint8),
        loss_scales=scales,
        trust=trust.astype(np.uint8),
        identities=identities.astype(np.uint8),
        signatures=signatures,
    )
