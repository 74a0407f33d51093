"""The structure's response to harmonic modal forces: q = (Ω² + iωC - ω²)⁻¹ f."""

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics


def respond(dynamics: Dynamics, omega: Array, force: Array) -> Array:
    """Modal displacement (frequencies, modes, n) under harmonic modal forces.

    `force` is (modes, n), or one such matrix for each frequency.
    """
    s = 1j * omega[:, None]
    impedance = dynamics.omega**2 + s * np.diag(dynamics.damping) + s**2
    response: Array = force * (1 / impedance)[:, :, None]
    if coupled := _coupled_modes(dynamics):
        block = s[:, :, None] * dynamics.damping[:coupled, :coupled]
        np.einsum("qii->qi", block)[:] = impedance[:, :coupled]
        response[:, :coupled] = np.linalg.solve(block, force[..., :coupled, :])
    return response


def coupled_poles(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """For the modes that damping couples, the inverse impedance as `back` (s - B)⁻¹ `into`.

    Returns the poles, `into` and `back`. B has a block [[σ, ν], [-ν, σ]] for each pair of poles
    σ ± iν, and one number for each real pole.
    """
    count = _coupled_modes(dynamics)
    if not count:
        return np.empty(0, dtype=np.complex128), np.empty((0, 0)), np.empty((0, 0))
    # With the state [ω q, q'] the eigenvectors are close to orthogonal.
    omega, state = dynamics.omega[:count], np.zeros((2 * count, 2 * count))
    state[:count, count:], state[count:, :count] = np.diag(omega), -np.diag(omega)
    state[count:, count:] = -dynamics.damping[:count, :count]
    poles, vectors = np.linalg.eig(state)
    # At critical damping two poles share one eigenvector, whose balance is nil: step aside.
    balance = np.sum(vectors[:count] ** 2 - vectors[count:] ** 2, axis=0)
    if abs(balance).min() < 1e-6:
        state[count:, count:] *= 1 - 1e-10
        poles, vectors = np.linalg.eig(state)
    basis = np.where(poles.imag < 0, -vectors.imag, vectors.real)
    into, back = np.linalg.inv(basis)[:, count:], basis[:count] / omega[:, None]
    return poles + 0j, into.copy(), back.copy()


def _coupled_modes(dynamics: Dynamics) -> int:
    """Damping couples only the lowest modes here: the full inverse grows as the cube."""
    damping = dynamics.damping[:48, :48]
    return len(damping) if np.count_nonzero(damping) > np.count_nonzero(damping.diagonal()) else 0
