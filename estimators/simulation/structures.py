"""The true structure behind a description, sound or weakened."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics, solve_modes
from estimators.geometry import AXES
from estimators.outline import outline_masses, outline_model
from estimators.spec import OutlineStructure, Structure

_LEAST_SAMPLES_A_PERIOD = 6


class WeakenedOutline(OutlineStructure):
    """An outline has no stiffness to scale, so it carries its losses to the simulator."""

    left: list[list[float]]  # (storeys, axes): the share of the stiffness that remains


@dataclass(frozen=True, eq=False)
class TrueStructure:
    dynamics: Dynamics
    stiffness: Array | None = None  # by storey, as `Parameters.stiffness` has it


def true_structure(structure: Structure, sample_rate: float, seed: int = 0) -> TrueStructure:
    """As described; or for an outline, a plausible building that `seed` picks."""
    if structure.type == "outline":
        return _draw(structure, sample_rate, np.random.default_rng([seed, structure.floors]))
    stiffness = np.array(structure.stiffnesses) if structure.type == "shear" else None
    return TrueStructure(Dynamics.of(structure), stiffness)


def _draw(outline: OutlineStructure, sample_rate: float, rng: np.random.Generator) -> TrueStructure:
    """A wall and frame that differs from the assumed one in all that the outline leaves open."""
    floors, axes = outline.floors, outline.axes
    masses = outline_masses(outline)
    weights = rng.uniform(0.8, 1.25) * rng.uniform(0.95, 1.05, floors)
    masses = masses * weights.repeat(axes) if outline.masses is None else masses
    mass = np.diag(masses)
    model = outline_model(outline.model_copy(update={"masses": masses.tolist()}), sample_rate)

    theta = np.zeros(model.size)
    taper = np.outer(np.linspace(0, 1, floors), rng.uniform(-0.3, 0.3, axes))
    # By axis, so that any of x, y and torsion may come first.
    by_axis = rng.uniform(-0.35, 0.35, axes) - [0, 0.1, 0.3][:axes]
    theta[: model.springs] = (by_axis + taper + rng.uniform(-0.1, 0.1, (floors, axes))).ravel()
    theta[model.form] = (rng.uniform(-1, 1, (3, axes)) * [[2.5], [1], [1]]).ravel()
    if axes > 1:
        theta[model.placement] = rng.uniform(0.05, 0.2, 3) * rng.choice([-1, 1], 3)

    assumed = Dynamics.of(outline, sample_rate).frequencies[0]
    error = (1.5 if outline.frequency is None else 1.15) ** rng.uniform(-1, 1)
    first = min(assumed * error, sample_rate / _LEAST_SAMPLES_A_PERIOD)
    untuned = solve_modes(mass, model.members(theta).matrix)[0][0] / (2 * np.pi)
    theta[: model.springs] += 2 * np.log(first / untuned)
    if isinstance(outline, WeakenedOutline):
        theta[: model.springs] += np.log(outline.left).ravel()

    omega, shapes = solve_modes(mass, model.members(theta).matrix)
    ratios = rng.uniform(0.012, 0.025) * rng.uniform(0.85, 1.15, len(omega))
    dynamics = Dynamics(mass, omega, shapes, np.diag(2 * ratios * omega), np.array(outline.heights))
    stiffness = model.storey_stiffness(theta)[0]
    return TrueStructure(dynamics, stiffness.reshape(floors, axes) if axes > 1 else stiffness)


def weakened(
    structure: Structure, loss: float, storey: int | None = None, direction: str | None = None
) -> Structure:
    """The structure after one storey, or all of it, has lost a share of its stiffness.

    In an outline with a plan, `direction` confines the loss to "x", "y" or "rotation".
    """
    if not 0 <= loss < 1:
        raise ValueError(f"loss is a share of the stiffness, from 0 to below 1, not {loss:g}")
    if direction is not None and not (structure.type == "outline" and structure.plan):
        raise ValueError("only an outline with a plan can be weakened in one direction")
    if direction not in (None, *AXES):
        raise ValueError(f"there is no direction {direction!r}; choose from {', '.join(AXES)}")
    if storey is not None and structure.type not in ("shear", "outline"):
        raise ValueError(f"a {structure.type} structure has no storey stiffness; weaken all of it")
    if storey is not None and not 1 <= storey <= structure.floors:
        raise ValueError(f"there is no storey {storey}; choose from 1 to {structure.floors}")
    storeys = [storey in (None, number + 1) for number in range(structure.floors)]
    left = 1 - loss * np.outer(storeys, [direction in (None, a) for a in AXES[: structure.axes]])
    if structure.type == "outline":
        left = left * getattr(structure, "left", 1)
        return WeakenedOutline(**structure.model_dump() | {"left": left.tolist()})
    if structure.type == "shear":
        stiffnesses = left[:, 0] * structure.stiffnesses
        return structure.model_copy(update={"stiffnesses": stiffnesses.tolist()})
    if structure.type == "matrices":
        matrix = (1 - loss) * np.array(structure.stiffness_matrix)
        return structure.model_copy(update={"stiffness_matrix": matrix.tolist()})
    frequencies = np.sqrt(1 - loss) * np.array(structure.frequencies)
    return structure.model_copy(update={"frequencies": frequencies.tolist()})
