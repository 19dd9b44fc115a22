"""Types of variable and of factor that a user defines."""

import inspect
from collections.abc import Callable
from typing import Any

from graphslam.model.errors import GraphError
from graphslam.model.manifolds import Manifold
from graphslam.model.types import (
    CUSTOM,
    FactorType,
    Residual,
    VariableType,
    declare,
    declare_prior,
)


def vector_type(name: str, size: int, *, per_pose: bool = False) -> VariableType:
    """Define a type of variable that holds `size` plain numbers, such as a calibration.

    With `per_pose`, each variable belongs to the pose with its id, and follows that pose through
    merges, marginalising and the service. Otherwise all robots share the ids, as for landmarks.
    """
    if not (isinstance(size, int) and size > 0):
        raise GraphError(f"the size of {name!r} is {size!r}; it must be a whole number above 0")
    kind = VariableType(_full_name(name), dict.fromkeys((2, 3), Manifold(size)), per_pose)
    declare_prior(kind)
    return kind


def factor_type(
    *variables: VariableType,
    name: str | None = None,
    measurement_size: int | None = None,
    may_be_false: bool = True,
) -> Callable[[Callable[..., Any]], FactorType]:
    """Make a type of factor of a function that returns its residual as a tuple.

        @graphslam.factor_type(graphslam.POSE)
        def northing(pose, z):
            return (pose[1] - z[0],)

    The function gets each variable's stored value and then the measurement, as 1-D arrays. It is
    compiled on first use, and its Jacobians are automatic.

    Args:
        name: What files and the service call the type. By default it is the function's name.
        measurement_size: How many numbers a measurement has. Only the service needs it.
        may_be_false: Whether a robust solve may reject such factors.
    """
    if not variables or not all(isinstance(variable, VariableType) for variable in variables):
        raise TypeError("name the factor's types of variable, as in @factor_type(POSE, LANDMARK)")

    def decorate(function: Callable[..., Any]) -> FactorType:
        full_name = _full_name(name or function.__name__)
        try:
            inspect.signature(function).bind(*variables, "z")
        except TypeError:
            names = ", ".join(variable.name for variable in variables)
            raise GraphError(f"{full_name} must take the arguments ({names}, z)") from None
        dimensions = set.intersection(*(set(variable.manifolds) for variable in variables))
        residuals = dict.fromkeys(sorted(dimensions), Residual(function, measurement_size, None))
        return declare(full_name, variables, residuals, may_be_false=may_be_false)

    return decorate


def _full_name(name: str) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= 100 and name.isprintable()):
        raise GraphError(f"a type cannot be named {name!r}; use 1 to 100 printable characters")
    return CUSTOM + name
