"""The wall-and-frame model that best explains one event, as an equivalent linear building.

    x(ω) = Φ h(ω) Φᵀ (-M ι a_ground),   h_j = 1 / (ω_j² - ω² + 2i ζ_j ω_j ω)

Its parameters are those of `WallFrame`, the log factor on each floor's mass, and the logs of the
damping ratio at one, three and nine times the first frequency. The masses are among them because
the fit would otherwise make up for a wrong one with a wrong stiffness, and so a wrong drift.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse

from estimators.arrays import Array
from estimators.dynamics import Dynamics, solve_modes
from estimators.events.least_squares import Posterior, independent, maximise, storey_covariance
from estimators.geometry import ground_influence
from estimators.wall_frame import Members, WallFrame

_MODES = 12  # along each axis, while fitting
_BINS = 400
_COARSE = 3  # the forms are compared on one of so many bins, which ranks them alike
_GIVEN_MASS, _ASSUMED_MASS = (0.03, 0.1), (0.06, 0.25)  # log std of a floor's, and of the roof's
_PREFERENCE = 6.0  # twice the log of 20 to 1, the odds on the learned form, or else the mixed one
# The wall's share, the base spring and the rocking spring: a frame on rock and on soil, a
# wall with a frame, and a wall. Each is a hypothesis of its own, since a log never reaches zero.
_FORMS = ((-14.0, 0.0, 10.0), (-14.0, 0.0, 0.0), (0.0, 0.0, 0.0), (3.0, 0.0, 0.0))


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The model at one set of parameters."""

    members: Members
    masses: Array  # (floors, axes)
    natural: Array  # (modes,), rad/s
    shapes: Array  # (dofs, modes)
    blend: Array  # (3, modes): log ζ from the damping parameters
    ratios: Array  # (modes,)
    participation: Array  # (modes, directions)

    def receptance(self, omega: Array, least_ratio: float = 0) -> Array:
        """(bins, modes)."""
        w, ratios = omega[:, None], np.maximum(self.ratios, least_ratio)
        h: Array = 1 / (self.natural**2 - w**2 + 2j * ratios * self.natural * w)
        return h

    def modal_response(self, omega: Array, ground: Array) -> Array:
        """(bins, modes), to the ground's acceleration, (bins, directions)."""
        response: Array = -self.receptance(omega) * (ground @ self.participation.T)
        return response

    def jacobian(self, rows: Array, omega: Array, ground: Array) -> Array:
        """(bins, rows, parameters), of `rows` x: -rows H (dK x + dM a + dC v), a absolute.

        It is worked out as (parameters, rows, bins), where each product is one of real matrices.
        """
        members, q = self.members, self.modal_response(omega, ground).T  # (modes, bins)
        seen = np.multiply(
            -(rows @ self.shapes).T[:, :, None], self.receptance(omega).T[:, None], order="C"
        )
        strains = members.strains.T @ self.shapes  # (members, modes)
        stiff = strains * members.stiffness[:, None]
        by_member = _times(strains, seen)
        by_member *= _times(stiff, q)[:, None]
        damped = seen * (2j * omega * (self.ratios * self.natural)[:, None] * q)[:, None]
        # A stiffer mode with the same damping ratio also has a stronger dashpot.
        by_square = members.weights @ (strains * stiff) / (2 * self.natural**2)
        stiffness = _times(members.weights, by_member) + _times(by_square, damped)
        placement = [
            np.einsum("mrb,mb->rb", seen, _times(self.shapes.T @ change @ self.shapes, q))[None]
            for change in members.by_placement
        ]
        inertia = ground_influence(*self.masses.shape) @ ground.T - omega**2 * _times(
            self.shapes, q
        )
        by_dof = _times(self.masses.reshape(-1, 1) * self.shapes, seen)
        by_dof *= inertia[:, None]
        mass = by_dof.reshape(*self.masses.shape, *seen.shape[1:]).sum(axis=1)
        return np.concatenate([stiffness, *placement, mass, _times(self.blend, damped)]).T


class ModelFamily:
    """The models around a given one."""

    def __init__(self, dynamics: Dynamics, learned: bool, masses_given: bool) -> None:
        self.masses, self.axes = dynamics.mass.sum(axis=1), dynamics.axes
        if (self.masses <= 0).any() or self.axes > 1:
            self.masses = dynamics.mass.diagonal()
        self.frame = WallFrame(dynamics.heights, self.masses, dynamics.frequencies[0])
        self.floors, self.learned = dynamics.floors, learned
        floor, roof = _GIVEN_MASS if masses_given else _ASSUMED_MASS
        self.mass_std = np.r_[np.full(self.floors - 1, floor), roof]
        self.centre = np.r_[np.zeros(self.frame.size + self.floors), np.log([0.04, 0.04, 0.05])]
        if learned:
            self.centre[: self.frame.size] = self._nearest(dynamics)

    def model(self, theta: Array, modes: int | None = None) -> LinearModel:
        members = self.frame.members(theta[: self.frame.size])
        masses = self.masses.reshape(self.floors, -1) * np.exp(theta[self.frame.size : -3, None])
        natural, shapes = solve_modes(np.diag(masses.ravel()), members.matrix)
        natural, shapes = natural[:modes], shapes[:, :modes]
        at = np.minimum(np.log(natural / natural[0]) / np.log(3), 2.2)
        blend = np.array([(at - 1) * (at - 2) / 2, at * (2 - at), at * (at - 1) / 2])
        driven = (shapes.T * masses.ravel()) @ ground_influence(self.floors, self.axes)
        return LinearModel(
            members, masses, natural, shapes, blend, np.exp(theta[-3:] @ blend), driven
        )

    def covariance(self, learned: bool) -> Array:
        """The prior's. Shaking softens even a building whose model is known."""
        trend, form, place = (0.15, 2.0, 0.1) if learned else (0.25, 3.0, 0.25)
        storeys = storey_covariance(self.floors, 0.7, trend, 0.15)
        return scipy.linalg.block_diag(
            np.kron(storeys, np.eye(self.axes)),
            np.diag(np.repeat([form, 1, form], self.axes)) ** 2,
            place**2 * np.eye(self.frame.size - self.frame.form.stop),
            np.diag(self.mass_std**2),
            0.6**2 * (1 + np.eye(3)),
        )

    def first_modes(self, model: LinearModel) -> Array:
        """(axes,): the mode that carries the most sway along each axis."""
        moved = (model.shapes.T * self.masses).reshape(-1, self.floors, self.axes).sum(axis=1)
        first: Array = (abs(moved) / model.natural[:, None]).argmax(axis=0)
        return first

    def tuned(self, theta: Array, frequencies: Array) -> Array:
        """With each axis scaled to its frequency in Hz. One given as NaN follows the others."""
        model = self.model(theta)
        shifts = 2 * np.log(2 * np.pi * frequencies / model.natural[self.first_modes(model)])
        shifts[np.isnan(shifts)] = 0 if np.isnan(shifts).all() else np.nanmean(shifts)
        theta = theta.copy()
        theta[: self.frame.springs] += np.tile(shifts, self.floors)
        return theta

    def fit(
        self, frequencies: Array, rows: Array, omega: Array, ground: Array, measured: Array
    ) -> Posterior:
        """To `measured`, (bins, sensors), starting from each axis's first frequency."""
        centre = self.tuned(self.centre, frequencies)
        covariance = self.covariance(self.learned)
        first = self.model(centre).natural[0]
        # Every bin near the first modes, and ever fewer above them.
        low, high = np.searchsorted(omega, [first / 2, min(14 * first, 0.7 * omega[-1])])
        if high - low < 8 or not len(rows):
            return Posterior(centre, covariance, np.inf)
        bins = np.unique(np.geomspace(max(low, 1), high - 1, _BINS).round().astype(int))
        omega, ground, measured = omega[bins], ground[bins], measured[bins]
        precision, modes = np.linalg.inv(covariance), _MODES * self.axes

        # A Jacobian is wanted where the error was just found.
        remembered = lru_cache(len(_FORMS) + 1)(lambda key: self.model(np.frombuffer(key), modes))

        def model_at(theta: Array) -> LinearModel:
            return remembered(theta.tobytes())

        def error(theta: Array, step: int = 1) -> Array:
            model = model_at(theta)
            response = model.modal_response(omega[::step], ground[::step])
            left: Array = response @ (rows @ model.shapes).T - measured[::step]
            return left

        def smooth(values: Array) -> Array:
            power = np.mean(abs(values) ** 2, axis=1)
            return scipy.ndimage.gaussian_filter1d(power, len(bins) / 25)

        def improve(
            start: Array, mean: Array, variance: Array, misfit: float, steps: int, step: int = 1
        ) -> Posterior:
            weight = 1 / np.sqrt(variance + 1e-300)[::step, None]

            def jacobian(theta: Array) -> Array:
                derivatives = model_at(theta).jacobian(rows, omega[::step], ground[::step]).T
                derivatives *= weight[:, 0]
                return derivatives.reshape(len(theta), -1).view(float).T

            def residual(theta: Array) -> Array:
                return (error(theta, step) * weight).T.ravel().view(float)

            return maximise(
                residual, jacobian, start, (mean, precision), independent(misfit) * len(rows), steps
            )

        starts = [centre] if self.learned else []
        for form in _FORMS:
            theta = centre.copy()
            theta[self.frame.form] = np.repeat(form, self.axes)
            starts.append(self.tuned(theta, frequencies))
        power = smooth(measured)
        variance = np.sqrt(power * power.max())  # the higher modes count, but less than the first
        size = np.linalg.norm(measured) + 1e-300
        misfit = min(float(np.linalg.norm(error(start)) / size) for start in starts)
        fits = [improve(start, start, variance, misfit, 8, _COARSE) for start in starts]
        costs = np.array([fit.cost for fit in fits])
        costs[0 if self.learned else 2] -= _PREFERENCE
        best, mean = fits[costs.argmin()].mean, starts[costs.argmin()]
        # Then each band counts by how well the model can explain it.
        left = error(best)
        return improve(
            best, mean, smooth(left) + 1e-4 * power, float(np.linalg.norm(left) / size), 12
        )

    def _nearest(self, dynamics: Dynamics) -> Array:
        """The parameters for which ω² K⁻¹ M φ = φ most nearly holds, in the given lowest modes."""
        given = dynamics.lowest(4 * self.axes)
        loads = dynamics.mass @ given.shapes * given.omega**2
        weight = np.sqrt(self.masses)[:, None] * given.omega[0] / given.omega

        def residual(theta: Array) -> Array:
            moved = np.linalg.solve(self.frame.members(theta).matrix, loads)
            return np.append(weight * (moved - given.shapes), 1e-3)  # near enough

        def jacobian(theta: Array) -> Array:
            members = self.frame.members(theta)
            flexibility = np.linalg.inv(members.matrix)
            moved, influence = flexibility @ loads, flexibility @ members.strains
            forces = (moved.T @ members.strains) * members.stiffness
            derivatives = [(members.weights @ (influence * force).T).T for force in forces]
            turns = [(flexibility @ change @ moved)[..., None] for change in members.by_placement]
            whole = (
                np.concatenate([np.stack(derivatives, axis=1), *turns], axis=-1) * weight[..., None]
            )
            return np.vstack([-whole.reshape(-1, len(theta)), np.zeros(len(theta))])

        start = np.zeros(self.frame.size)
        prior = start, np.linalg.inv(self.covariance(learned=False)[: len(start), : len(start)])
        return maximise(residual, jacobian, start, prior, independent(0) * self.axes, 12).mean


def _times(real: Array | scipy.sparse.csr_array, values: Array) -> Array:
    """A real matrix, (n, k), times complex values, (k, ...), in half of NumPy's operations."""
    parts = np.ascontiguousarray(values).reshape(len(values), -1).view(float)
    return np.asarray(real @ parts).view(complex).reshape(-1, *values.shape[1:])
