"""Newmark-beta integration (average acceleration) under a band-limited load.

Each sample is crossed in many sub-steps, with the load interpolated from the samples around it.
The structure is linear, so the sub-steps are multiplied out once and cost nothing afterwards.
"""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.dynamics import Dynamics

REACH = 16  # samples of load on each side of a step that shape it
SUB_STEPS = 128  # periods lengthen by (ω h)² / 12: 0.005% at half the sample rate
_BETA, _GAMMA = 0.25, 0.5


class Newmark:
    """Steps z = [q, q'] in modal coordinates."""

    def __init__(self, dynamics: Dynamics, sample_rate: float) -> None:
        step, from_start, from_end = _sub_step(dynamics, 1 / (sample_rate * SUB_STEPS))
        self._sub_step = np.hstack([step, from_start, from_end])
        self._weights = weights = _interpolation()
        self._transition = np.linalg.matrix_power(step, SUB_STEPS)
        self._taps = np.zeros((2 * REACH, *from_start.T.shape))
        for index in reversed(range(SUB_STEPS)):
            self._taps += np.multiply.outer(weights[index], from_start.T)
            self._taps += np.multiply.outer(weights[index + 1], from_end.T)
            from_start, from_end = step @ from_start, step @ from_end

    def advance(self, state: Array, forces: Array) -> Array:
        """States at n + 1 samples, the first being `state`.

        `forces` are modal, and run from REACH - 1 samples before the first to REACH after the nth.
        """
        states = np.vstack([state, self._forced(forces)])
        _carry(states, self._transition)
        return states

    def _forced(self, forces: Array) -> Array:
        """(n, 2 modes): the state that each sample's forces would leave, from rest."""
        count = len(forces) - 2 * REACH + 1
        forced = np.zeros((count, len(self._transition)))
        for offset, tap in enumerate(self._taps):
            forced += forces[offset : offset + count] @ tap
        return forced


def _sub_step(dynamics: Dynamics, h: float) -> tuple[Array, Array, Array]:
    """The maps to the next state from this state, this force and the next force."""
    n, stiffness, damping = dynamics.modes, np.diag(dynamics.omega**2), dynamics.damping
    q, v, force, next_force = np.split(np.eye(4 * n), 4)
    a = force - damping @ v - stiffness @ q
    q_guess, v_guess = q + h * v + (0.5 - _BETA) * h**2 * a, v + (1 - _GAMMA) * h * a
    effective_mass = np.eye(n) + _GAMMA * h * damping + _BETA * h**2 * stiffness
    a_next = np.linalg.solve(effective_mass, next_force - damping @ v_guess - stiffness @ q_guess)
    maps = np.vstack([q_guess + _BETA * h**2 * a_next, v_guess + _GAMMA * h * a_next])
    return maps[:, : 2 * n], maps[:, 2 * n : 3 * n], maps[:, 3 * n :]


def _interpolation() -> Array:
    """(SUB_STEPS + 1, 2 REACH) weights of a Kaiser-windowed sinc, true to 0.4 of the rate."""
    distance = np.linspace(0, 1, SUB_STEPS + 1)[:, None] - np.arange(1 - REACH, REACH + 1)
    weights = np.sinc(distance) * np.i0(10 * np.sqrt(1 - (distance / REACH) ** 2))
    normalised: Array = weights / weights.sum(axis=1, keepdims=True)
    return normalised


@compiled
def _carry(states: Array, transition: Array) -> None:
    for k in range(1, len(states)):
        for i in range(len(transition)):
            total = 0.0
            for j in range(len(transition)):
                total += transition[i, j] * states[k - 1, j]
            states[k, i] += total
