"""The one gate through which factors enter a graph."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from graphslam.arrays import Floats, Ids
from graphslam.geometry import POSE_SIZE, identity
from graphslam.model.errors import GraphError
from graphslam.model.losses import SCALED, SQUARED, Loss
from graphslam.model.tables import Factors, Identity, Trust
from graphslam.model.types import FactorType
from graphslam.model.validation import (
    as_column,
    as_ids,
    as_information,
    as_numbers,
    as_poses,
    information_from_sigmas,
    refuse,
)


class FactorOptions(TypedDict, total=False):
    """Keywords of every method that adds factors. Give either `sigmas` or `information`."""

    sigmas: ArrayLike
    """Standard deviations, ordered like the residual."""
    information: ArrayLike
    """The inverse covariance of the residual."""
    mounting: ArrayLike
    """robot_T_sensor, for sightings and priors."""
    loss: Loss | None
    signatures: ArrayLike
    """For sightings: a number that tells landmarks apart, such as a trunk's diameter."""
    ids: ArrayLike
    """Ids for the factors. By default they count up in the order of adding."""


def as_factors(
    kind: FactorType,
    dimension: int,
    variables: Sequence[ArrayLike | None],
    measurement: ArrayLike,
    options: FactorOptions,
    next_id: int,
) -> Factors:
    """Gather a caller's arguments into a table, which has yet to be `checked`."""
    _check_options(kind, options)
    unknown = kind.is_sighting and variables[-1] is None
    ends = _as_variables(kind, [variables[0], 0] if unknown else variables, measurement)
    count, residual = len(ends), kind.residual(dimension)
    if "ids" in options:
        ids = as_ids(options["ids"], "factor").reshape(-1)
    elif next_id + count > 2**64:
        raise GraphError("the factor ids are used up to 2^64-1; pass free ones as `ids`")
    else:
        ids = np.arange(next_id, next_id + count, dtype=np.uint64)

    width = residual.measurement_size
    if width is None:
        shape = _shape_of(measurement)
        width = 1 if shape in ((), (count,)) else shape[-1]
    measurements = as_column(measurement, (count, width), f"{kind} measurement")
    size = _residual_size(kind, dimension, measurements, options)
    if "sigmas" in options:
        information = information_from_sigmas(options["sigmas"], count, size)
    else:
        information = as_column(options["information"], (count, size, size), "information")
    loss = options.get("loss")
    return Factors(
        kind=kind,
        ids=ids,
        variables=ends,
        measurements=measurements,
        information=information,
        mountings=np.array(options.get("mounting", identity(dimension))),
        losses=np.array(loss.code if loss else SQUARED),
        loss_scales=np.array(loss.scale if loss else 1.0),
        trust=np.array(Trust.DEFAULT),
        identities=np.array(Identity.UNKNOWN if unknown else Identity.GIVEN),
        signatures=np.asarray(options.get("signatures", np.nan)),
    )


def _check_options(kind: FactorType, options: FactorOptions) -> None:
    known = FactorOptions.__annotations__
    if unknown := options.keys() - known.keys():
        raise TypeError(f"unknown keyword {min(unknown)!r}; choose from {', '.join(known)}")
    if ("sigmas" in options) == ("information" in options):
        raise GraphError(f"{kind} needs its noise: pass either sigmas=… or information=…")
    if "mounting" in options and not kind.mounted:
        raise GraphError(f"{kind} takes no mounting; express it in the robot's frame")
    if not isinstance(options.get("loss"), Loss | None):
        raise GraphError("loss must be graphslam.Huber(), Cauchy(), DCS() or None")


def _as_variables(kind: FactorType, given: Sequence[Any], measurement: ArrayLike) -> Ids:
    """One id serves all factors. If all ids are single, the measurements say how many there are."""
    ends = [
        as_ids(ids, own.name).reshape(-1) for ids, own in zip(given, kind.variables, strict=True)
    ]
    counts = {len(end) for end in ends}
    if counts == {1} and len(shape := _shape_of(measurement)) == 2:
        counts = {1, shape[0]}
    if len(counts) == 1:
        return np.array(ends).T
    if len(counts - {1}) > 1:
        stated = " and ".join(str(len(end)) for end in ends)
        raise GraphError(f"{kind} got {stated} ids; pass as many of each, or one")
    return np.array([np.broadcast_to(end, max(counts - {1})) for end in ends]).T


def _shape_of(numbers: Any) -> tuple[int, ...]:
    try:
        return np.shape(numbers)
    except ValueError:  # ragged, which as_column explains
        return ()


def _residual_size(
    kind: FactorType, dimension: int, measurements: Floats, options: FactorOptions
) -> int:
    """A type that states none is asked; failing that, the noise tells."""
    if (stated := kind.residual(dimension).size) is not None:
        return stated
    count, shape = len(measurements), _shape_of(options.get("sigmas", options.get("information")))
    size = kind.length_of_residual(dimension, measurements[0]) if count else None
    one_each = shape in ((), (count,)) and (size is None or size == 1)
    noise = 1 if one_each or not shape else shape[-1]
    if size is not None and shape and noise != size:
        raise _wrong_length(kind, size, noise)
    return size or noise


def _wrong_length(kind: FactorType, size: int, noise: int) -> GraphError:
    reason = f"{kind} returns a residual of length {size}, but its noise is for {noise}"
    return GraphError(f"{reason}; give a sigma for each value that it returns", 0)


def checked(factors: Factors, dimension: int) -> Factors:
    """Return a clean copy, or raise a GraphError that names the first bad item.

    Apart from `ids` and `variables`, a column may hold one item that serves every row.
    """
    kind, ids = factors.kind, as_ids(factors.ids, "factor")
    count, residual = len(ids), kind.residual(dimension)
    variables = as_ids(factors.variables, "variable")
    if variables.shape != (count, len(kind.variables)):
        raise GraphError(f"{count} {kind} factors cannot have variables of shape {variables.shape}")
    for (i, first), (j, second) in combinations(enumerate(kind.variables), 2):
        if first == second:
            reason = f"{kind} links {first} {{}} to itself; correct one id, or remove the factor"
            refuse(variables[:, i] == variables[:, j], reason, variables[:, i])

    width, name = residual.measurement_size, f"{kind} measurement"
    shape = (count, factors.measurements.shape[-1] if width is None else width)
    measurements = as_numbers(factors.measurements, shape, name)
    if cleaned := kind.measures.manifold(dimension).cleaned if kind.measures else kind.cleaned:
        measurements = cleaned(measurements, name)
    if kind.distance:
        reason = "range {} is negative; check that the range comes before the bearing"
        refuse(kind.distance(measurements) < 0, reason, kind.distance(measurements))
    size = residual.size or factors.information.shape[-1]
    if count and (length := kind.length_of_residual(dimension, measurements[0])) not in (
        size,
        None,
    ):
        raise _wrong_length(kind, length or 0, size)

    losses = as_column(factors.losses, (count,), "loss", np.int64)
    refuse(
        (losses < SQUARED) | (losses > SCALED),
        "loss {} is unknown; use Huber, Cauchy or DCS",
        losses,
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
        information=as_information(factors.information, count, size),
        mountings=as_poses(factors.mountings, (count, POSE_SIZE[dimension]), "mounting")
        if kind.mounted
        else np.empty((count, 0)),
        losses=losses.astype(np.uint8),
        loss_scales=scales,
        trust=trust.astype(np.uint8),
        identities=identities.astype(np.uint8),
        signatures=signatures,
    )
