"""Every floor's motion from that at the sensors, when each storey may be yielding.

The floors move as the model's modes do under an ordinary response spectrum, and by an unknown
drift in each storey: its nonlinear force over its stiffness. With Σ the covariance of that motion,
H the sensors' rows and z their readings,

    x = W z,   W = Σ Hᵀ (H Σ Hᵀ + R)⁻¹,   and the error's covariance is Σ - W H Σ.

R is small, so floors with sensors follow them. Σ is known only up to a factor, which W does not
depend on.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.geometry import ground_influence
from estimators.latent.model import Model
from estimators.results import output_matrix

# Hz. A code's design spectrum of acceleration rises in proportion to frequency up to the first.
# Above the second, a mode moves with the ground.
_PLATEAU = 2.0, 10.0
_STOREY_DRIFT = 0.3  # std of a storey's unknown drift over its elastic one
_ACCIDENTAL_TWIST = 0.2  # of the sway, at the radius of gyration
_DISAGREEMENT = 1e-3  # of a sensor's variance: two on one floor never agree exactly
_SLOW = 0.3  # of the motion: what integration misses, and a displacement sensor can supply


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Maps to a row of `Estimates`. Variances are for motion of the size that Σ gives."""

    inertial: (
        Array  # (3 sensors, table width), from each one's displacement, velocity, acceleration
    )
    static: Array  # (sensors, table width), from what a displacement or drift sensor reads besides
    ground: Array  # (ground axes, table width)
    rows: Array  # (sensors, dofs)
    variance: Array  # (table width,), of the error
    typical: Array  # (table width,), the variance of the estimate itself

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, live: Array) -> "Interpolation":
        """`live` marks the sensors that report."""
        rows = model.rows * (live & ~model.on_ground)[:, None]
        roots = [_motion_root(model, dynamics, order) for order in range(3)]
        weights = [
            _weights(root, rows * (model.orders >= max(order, 1))[:, None])
            for order, root in enumerate(roots)
        ]
        seen = [weight @ (rows @ root) for weight, root in zip(weights, roots, strict=True)]
        errors = [root - part for root, part in zip(roots, seen, strict=True)]
        static_rows = rows * model.static[:, None]
        # An error of the ground's sensor, as when it clips, shifts every floor's sensor alike.
        sliding = ground_influence(dynamics.floors, dynamics.axes)
        common = weights[0] @ rows @ sliding * np.linalg.norm(roots[0], axis=1).max()
        static = _weights(np.hstack([errors[0], _SLOW * seen[0], _SLOW * common]), static_rows)
        errors[0] = errors[0] - static @ (static_rows @ errors[0])

        def table(order: int, motion: Array) -> Array:
            parts = [motion * (order == each) for each in range(3)]
            return output_matrix(0 * motion, parts[0], parts[1], parts[2], dynamics.levels)

        def variances(parts: list[Array]) -> Array:
            total: Array = np.sum(
                np.hstack([table(*pair) for pair in enumerate(parts)]) ** 2, axis=1
            )
            return total

        return cls(
            inertial=np.hstack([table(*pair) for pair in enumerate(weights)]).T.copy(),
            static=table(0, static).T.copy(),
            ground=table(2, sliding).T.copy(),
            rows=static_rows,
            variance=variances(errors),
            typical=variances(seen),
        )


def acceleration_map(model: Model, dynamics: Dynamics, live: Array) -> Array:
    """(sensors, table width): the floors' accelerations alone, from those at the sensors."""
    used = live & ~model.on_ground & (model.orders == 2)
    weights = _weights(_motion_root(model, dynamics, 2), model.rows * used[:, None])
    nothing = np.zeros_like(weights)
    return output_matrix(nothing, nothing, nothing, weights, dynamics.levels).T


def _motion_root(model: Model, dynamics: Dynamics, order: int) -> Array:
    """(dofs, n): a square root of Σ for relative displacement, velocity or acceleration."""
    floors, axes, frequencies = dynamics.floors, dynamics.axes, dynamics.frequencies
    spectrum = np.minimum(frequencies / _PLATEAU[0], 1) / np.hypot(
        1, frequencies / max(_PLATEAU[1], 3 * frequencies.min())
    )
    sizes = np.array([1, 1, _ACCIDENTAL_TWIST / model.loads.radius])[:axes]
    inertia = dynamics.mass @ np.tile(np.diag(sizes), (floors, 1))
    participation = np.linalg.norm(dynamics.shapes.T @ inertia, axis=1)
    elastic = dynamics.shapes * participation * spectrum * dynamics.omega ** (order - 2)
    by_floor = elastic.reshape(floors, axes, -1)
    drifts = np.linalg.norm(np.diff(by_floor, axis=0, prepend=0), axis=2)
    # A storey that the model takes to be stiff, as a wall's first is, can fail all the same.
    even = np.outer(dynamics.heights / dynamics.levels[-1], np.linalg.norm(by_floor[-1], axis=1))
    unknown = _STOREY_DRIFT * np.maximum(drifts, even).ravel()
    return np.hstack([elastic, np.kron(np.tri(floors), np.eye(axes)) * unknown])


def _weights(root: Array, rows: Array) -> Array:
    """W, (dofs, sensors), which is zero for a row of zeros."""
    seen = rows @ root
    total = seen @ seen.T
    total += np.diag(_DISAGREEMENT * total.diagonal() + (total.diagonal() == 0))
    weights: Array = np.linalg.solve(total, seen @ root.T).T
    return weights
