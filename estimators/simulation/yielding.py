"""Storeys that yield: bilinear, with kinematic hardening, along x and y independently.

Each storey has a slider in series with the elastic structure. With p the sliders' plastic drifts
and L the matrix that sums drifts into floor displacements, the restoring force is K (x - L p).
In modal coordinates, with B = Φᵀ M L,

    q'' + C q' + Ω² (q - B p) = f,    V = Bᵀ Ω² (q - B p),    |V - H p| ≤ strength

where V is the storey shear and H the hardening. In a shear building that is the usual bilinear
spring. p is brought back to the yield surface after each of Newmark's sub-steps.
"""

import numpy as np
from pydantic import Field

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.dynamics import Dynamics
from estimators.geometry import GRAVITY as GRAVITY
from estimators.simulation.newmark import REACH, SUB_STEPS, Newmark
from estimators.spec import Spec

_LEAST_STRENGTH = (
    0.4  # of the first storey's: upper storeys are never built as weak as they could be
)
# Of the strength. A storey under it at both ends of a sample has not yielded in between, unless its
# shear is mostly above a third of the sample rate.
_SURELY_ELASTIC = 0.5
_MOST_SWEEPS = 50


class Yielding(Spec):
    strength: float = Field(gt=0, le=100, description="The first storey's, over the weight")
    hardening: float = Field(default=0.05, ge=0, lt=1, description="Yielded over elastic stiffness")
    weak_storey: int | None = Field(default=None, ge=1, description="Counted from 1")
    weakness: float = Field(default=0.3, ge=0, lt=1, description="The strength that it lacks")

    def strengths(self, dynamics: Dynamics) -> Array:
        """(storeys,) in N: as the shear under a load that grows with mass times height."""
        if (self.weak_storey or 0) > dynamics.floors:
            raise ValueError(
                f"there is no storey {self.weak_storey}; choose from 1 to {dynamics.floors}"
            )
        masses = dynamics.mass[:: dynamics.axes, :: dynamics.axes].sum(axis=1)
        shear = np.cumsum((masses * dynamics.levels)[::-1])[::-1]
        shares = np.maximum(shear / shear[0], _LEAST_STRENGTH)
        if self.weak_storey:
            shares[self.weak_storey - 1] *= 1 - self.weakness
        strengths: Array = self.strength * GRAVITY * masses.sum() * shares
        return strengths


class YieldingNewmark(Newmark):
    """Steps z = [q, q', p]. The sliders in p are by storey, each with x and then y."""

    def __init__(self, dynamics: Dynamics, sample_rate: float, yielding: Yielding) -> None:
        if dynamics.modes < len(dynamics.mass):
            raise ValueError("storeys can yield only in a structure that has all of its modes")
        super().__init__(dynamics, sample_rate)
        sliding = np.eye(dynamics.axes, min(dynamics.axes, 2))
        summed = np.kron(np.tri(dynamics.floors), sliding)
        self.slip = dynamics.shapes.T @ dynamics.mass @ summed  # B, (modes, sliders)
        self._shear = np.ascontiguousarray(self.slip.T * dynamics.omega**2)
        self._coupling = self._shear @ self.slip
        elastic = 1 / np.linalg.inv(self._coupling).diagonal()
        self._hardening = elastic * yielding.hardening / (1 - yielding.hardening)
        self._strengths = np.repeat(yielding.strengths(dynamics), sliding.shape[1])

    def advance(self, state: Array, forces: Array) -> Array:
        size = len(self._transition)
        states = np.zeros((len(forces) - 2 * REACH + 2, len(state)))
        states[0], states[1:, :size] = state, self._forced(forces)
        _carry(
            states, np.ascontiguousarray(forces), self._transition, self._sub_step, self._weights,
            self.slip, self._shear, self._coupling, self._hardening, self._strengths,
        )  # fmt: skip
        return states


@compiled
def _carry(
    states: Array, forces: Array, transition: Array, sub_step: Array, weights: Array,
    slip: Array, shear: Array, coupling: Array, hardening: Array, strengths: Array,
) -> None:  # fmt: skip
    """Rows after the first come holding the elastic response to one sample's forces, from rest."""
    modes = len(slip)
    for k in range(1, len(states)):
        plastic, strained = states[k - 1, 2 * modes :].copy(), states[k - 1, : 2 * modes].copy()
        strained[:modes] -= slip @ plastic
        ahead = states[k, : 2 * modes] + transition @ strained
        before = np.abs(shear @ strained[:modes] - hardening * plastic)
        after = np.abs(shear @ ahead[:modes] - hardening * plastic)
        if (np.maximum(before, after) > _SURELY_ELASTIC * strengths).any():
            fine = weights @ forces[k - 1 : k - 1 + 2 * REACH]
            for step in range(SUB_STEPS):
                strained = sub_step @ np.concatenate((strained, fine[step], fine[step + 1]))
                excess = shear @ strained[:modes] - hardening * plastic
                if (np.abs(excess) > strengths).any():
                    slid = _slide(excess, coupling, hardening, strengths)
                    plastic += slid
                    strained[:modes] -= slip @ slid
            ahead = strained
        ahead[:modes] += slip @ plastic
        states[k, : 2 * modes], states[k, 2 * modes :] = ahead, plastic


@compiled
def _slide(excess: Array, coupling: Array, hardening: Array, strengths: Array) -> Array:
    """The slips that bring every `excess`, V - H p, within its strength: projected Gauss-Seidel."""
    slid = np.zeros(len(excess))
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for s in range(len(slid)):
            stiffness = coupling[s, s] + hardening[s]
            free = excess[s] + stiffness * slid[s]
            change = np.sign(free) * max(abs(free) - strengths[s], 0.0) / stiffness - slid[s]
            if change:
                slid[s] += change
                excess -= coupling[s] * change
                excess[s] -= hardening[s] * change
                largest = max(largest, abs(change) * stiffness / strengths[s])
        if largest < 1e-6:
            break
    return slid
