"""Exact discretisation of linear systems, and their steady covariances."""

import numpy as np
import scipy.linalg

from estimators.arrays import Array, semidefinite, symmetric


def ramp_input(a: Array, b: Array, step: float) -> tuple[Array, Array, Array]:
    """F, G0, G1 of z[k+1] = F z[k] + G0 u[k] + G1 u[k+1], with u linear over a step."""
    n, m = b.shape
    block = np.zeros((n + 2 * m, n + 2 * m))
    block[:n, :n], block[:n, n : n + m] = a * step, b * step
    block[n : n + m, n + m :] = np.eye(m)
    top = scipy.linalg.expm(block)[:n]
    return top[:, :n].copy(), top[:, n : n + m] - top[:, n + m :], top[:, n + m :].copy()


def van_loan(a: Array, intensity: Array, step: float) -> tuple[Array, Array]:
    """F and Q of z[k+1] = F z[k] + w, for z' = A z + white noise of the given intensity.

    Van Loan's block exponential holds exp(-A step), which overflows for a fast, damped state.
    So both integrals are summed as series over a small part of the step, then doubled up.
    """
    halvings = max(0, int(np.ceil(np.log2(8 * step * np.linalg.norm(a, 1) + 1e-300))))
    small = step / 2**halvings
    scaled = a * small
    transition = power = np.eye(len(a))
    noise = term = intensity * small
    for order in range(1, 11):
        power = scaled @ power / order
        half = scaled @ term / (order + 1)
        term = half + half.T
        transition, noise = transition + power, noise + term
    for _ in range(halvings):
        noise = noise + transition @ noise @ transition.T
        transition = transition @ transition
    return transition, symmetric(noise)


def propagate(transition: Array, noise: Array, steps: int) -> tuple[Array, Array]:
    """F and Q over many steps, in time that grows with the logarithm of their number."""
    total, gathered = np.eye(len(transition)), np.zeros_like(noise)
    while steps:
        if steps & 1:
            total, gathered = transition @ total, transition @ gathered @ transition.T + noise
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
        steps >>= 1
    return total, symmetric(gathered)


def steady_covariance(transition: Array, noise: Array, information: Array) -> Array:
    """The Kalman filter's settled predicted covariance: P = F (P⁻¹ + Hᵀ R⁻¹ H)⁻¹ Fᵀ + Q.

    `information` is Hᵀ R⁻¹ H. Each round of the doubling algorithm doubles the samples covered.
    """
    maps = transition.T, information, noise
    for _ in range(50):
        before, maps = np.diag(maps[2]), _double(*maps)
        if np.all(abs(np.diag(maps[2]) - before) <= 1e-9 * before):
            break
    return maps[2]


def advance_covariance(
    transition: Array, noise: Array, information: Array, start: Array, doublings: int
) -> Array:
    """The predicted covariance of `steady_covariance`, 2**doublings samples after `start`."""
    scale = np.sqrt(abs(np.diag(start)) + 1e-200)
    both = np.outer(scale, scale)
    a, g, p = transition.T * scale[:, None] / scale, information * both, noise / both
    for _ in range(doublings):
        a, g, p = _double(a, g, p)
    start = semidefinite(start) / both
    return symmetric(both * (p + a.T @ start @ np.linalg.solve(np.eye(len(a)) + g @ start, a)))


def _double(a: Array, g: Array, p: Array) -> tuple[Array, Array, Array]:
    """The map X -> P + Aᵀ X (I + G X)⁻¹ A, applied twice, has the same form."""
    inverse = np.linalg.inv(np.eye(len(a)) + g @ p)
    ahead = a @ inverse
    doubled = ahead @ a
    # Entries this small would soon be denormal numbers, on which arithmetic is very slow.
    doubled[abs(doubled) < 1e-100] = 0
    return doubled, symmetric(g + ahead @ g @ a.T), symmetric(p + a.T @ (p @ inverse) @ a)
