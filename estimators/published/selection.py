"""Choose a noise factor by the L-curve, and a number of modes by their energy."""

import numpy as np

from estimators.arrays import Array


def l_curve_corner(error_norms: Array, load_norms: Array) -> int | None:
    """The index of greatest curvature on log-log axes, for rising noise factors.

    None if the curve nowhere bends like an L, as when there is no noise to amplify.
    """
    if len(error_norms) < 5 or min(error_norms.min(), load_norms.min()) <= 0:
        return None
    dx, dy = np.gradient(np.log(error_norms)), np.gradient(np.log(load_norms))
    # The constant keeps a stretch where the curve hardly moves from passing for a corner.
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / (dx**2 + dy**2 + 0.01) ** 1.5
    best = int(curvature[1:-1].argmax()) + 1
    return best if curvature[best] > 0.005 else None


def mode_energies(covariance: Array) -> Array:
    """Proper orthogonal decomposition: each mode's share of the energy, largest first."""
    energies = np.maximum(np.linalg.eigvalsh(covariance)[::-1], 0)
    total = energies.sum()
    return energies / total if total > 0 else np.full(len(energies), 1 / len(energies))


def modes_for(energies: Array, share: float) -> int:
    """How many modes it takes to hold this share of the energy."""
    return min(int(np.searchsorted(np.cumsum(energies), share)) + 1, len(energies))
