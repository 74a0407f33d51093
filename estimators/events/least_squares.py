"""Levenberg-Marquardt steps towards a posterior's mode, with the error's size unknown."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array


@dataclass(frozen=True, eq=False)
class Posterior:
    mean: Array
    covariance: Array
    cost: float  # minus twice the log density, but for a constant


def maximise(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    prior: tuple[Array, Array],
    count: float,
    steps: int,
) -> Posterior:
    """Minimise n log |r(θ)|² + (θ - μ)ᵀ Λ (θ - μ), where `prior` is (μ, Λ).

    What a wrong model leaves over is far from white, so n is not the number of residuals but
    `count`, that of the independent ones.
    """
    centre, precision = prior

    def evaluate(theta: Array) -> tuple[Array, float]:
        left, shift = residual(theta), theta - centre
        return left, float(count * np.log(left @ left + 1e-300) + shift @ precision @ shift)

    theta, (left, cost), damping, curvature = start, evaluate(start), 1.0, precision
    for _ in range(steps if np.isfinite(cost) else 0):
        derivatives, weight = jacobian(theta), count / (left @ left + 1e-300)
        if not np.isfinite(derivatives).all():
            break
        curvature = weight * (derivatives.T @ derivatives) + precision
        gradient = weight * (derivatives.T @ left) + precision @ (theta - centre)
        for _ in range(6):
            step = -np.linalg.solve(curvature + damping * precision, gradient)
            step /= max(abs(step).max(), 1)  # the parameters are logs
            tried, lower = evaluate(theta + step)
            if lower < cost:
                break
            damping = 8 * damping + 1
        else:
            break
        theta, left, improvement, cost, damping = (
            theta + step,
            tried,
            cost - lower,
            lower,
            damping / 5,
        )
        if improvement < 0.3:
            break
    return Posterior(theta, np.linalg.inv(curvature), cost if np.isfinite(cost) else np.inf)


def independent(misfit: float) -> float:
    """How many independent residuals a sensor is worth, if this share of its motion is left over.

    At best they are about a frequency, a width, a height and a phase for each of six modes. What a
    poor fit leaves is mostly the model's own error, which would otherwise bend its parameters.
    """
    return 25 / (1 + misfit / 0.07)


def storey_covariance(floors: int, common: float, trend: float, own: float) -> Array:
    """(floors, floors), of a log property: shared by all storeys, smooth over height, and not."""
    level = np.arange(floors) / floors
    smooth = np.exp(-(((level[:, None] - level) / 0.5) ** 2))
    covariance: Array = common**2 + trend**2 * smooth + own**2 * np.eye(floors)
    return covariance
