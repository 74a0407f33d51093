"""Which parameters the sensors can identify when nothing is assumed about the loads.

A change of parameters acts like an extra force. It can be told from the unknown loads only by
that part of its effect on the sensors which no load on the loaded floors could have.
"""

import numpy as np

from estimators.arrays import Array
from estimators.published.layout import Layout, sampled_modes, seen_shapes
from estimators.published.parametrisation import ByMode
from estimators.spec import Setup


def identifiable_directions(setup: Setup, layout: Layout, unknowns: ByMode, count: int) -> Array:
    """(count, k), orthonormal: the combinations of the first `count` parameters that data fix."""
    dynamics, theta = setup.dynamics, np.zeros(unknowns.size)
    seen = seen_shapes(setup, layout.used)
    loads = dynamics.shapes[np.array(setup.loaded_floors, dtype=int) - 1].T
    if loads.shape[1] >= np.linalg.matrix_rank(seen):
        return np.zeros((count, 0))
    seen = seen / np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-150)
    inputs = loads / abs(dynamics.shapes).max()
    if any(sensor.floor == 0 for sensor in setup.sensors):
        inputs = np.column_stack([inputs, dynamics.participation / np.sqrt(dynamics.mass.sum())])
    roots, random = unknowns.roots(theta, dynamics), np.random.default_rng(0)
    left, whole = np.zeros((count, count)), np.zeros(count)
    omega = dynamics.omega[: min(layout.modes, sampled_modes(setup))]
    for frequency in np.geomspace(omega[0] / 2, omega[-1] * 1.1, 24):
        # Extra damping keeps one resonance from drowning everything else.
        loss = 1j * frequency * (np.diag(dynamics.damping) + 0.1 * dynamics.omega)
        receptance = 1 / (dynamics.omega**2 - frequency**2 + loss)
        motion = receptance * (inputs @ random.standard_normal(inputs.shape[1]))
        dampers = unknowns.damping_forces(theta, dynamics, 1j * frequency * motion)
        forces = np.hstack([roots * (motion @ roots), dampers])[:, :count]
        effects = (seen * receptance) @ forces
        effects /= max(float(np.linalg.norm(effects)), 1e-150)
        explained, _ = np.linalg.qr((seen * receptance) @ loads)
        rest = effects - explained @ (explained.conj().T @ effects)
        left += (rest.conj().T @ rest).real
        whole += np.sum(abs(effects) ** 2, axis=0)
    values, directions = np.linalg.eigh(left)
    kept: Array = directions[:, values > 1e-9 * whole.max()]
    return np.eye(count) if kept.shape[1] == count else kept


def unidentified(directions: Array, springs: int) -> Array:
    """(springs,), bool: the stiffness parameters that these directions leave open."""
    found: Array = np.sum(directions[:springs] ** 2, axis=1) < 0.99
    return found
