"""The structure as a function of its parameters: logarithms of ratios to the starting model."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from estimators.arrays import Array
from estimators.dynamics import Dynamics, solve_modes, storey_matrix
from estimators.results import Parameters
from estimators.spec import Setup

# A logarithm cannot leave zero, so damping given as none starts from this ratio.
_STAND_IN_RATIO = 0.002
_LEAST_RATIO = 1e-4
_OWN_RATIOS = 6  # modes whose damping may leave a stated rule
FIXED = 1e-14  # the variance of a parameter that may not move


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Derivatives of the modal stiffness and damping matrices, in the order of the parameters.

    Member t adds stiffness[t] u uᵀ and damping[t] u uᵀ, where u is its column of `members`.
    The remaining parameters each scale one of the `spread` damping matrices.
    """

    members: Array  # (modes, members)
    stiffness: Array  # (members,)
    damping: Array  # (members,)
    spread: list[Array]  # each (modes, modes)


class StructureModel:
    """Parameters: a spring for each storey (or mode), departures, local and overall damping.

    A departure lets a higher mode's stiffness leave that of the ideal shear building, and under
    Rayleigh damping a damper lets a mode's ratio leave the curve. Both are held at zero until
    the evidence demands them.
    """

    def __init__(self, setup: Setup) -> None:
        structure, self.start = setup.structure, setup.dynamics
        omega, modes = self.start.omega, self.start.modes
        self.storeys = np.array(structure.stiffnesses) if structure.type == "shear" else None
        self.springs = modes
        self.kind = "ratios"
        self.coefficients = self.start.damping_ratios
        self.dampers, overall, scatter = modes, 1, 0.5
        if structure.type != "modal":
            damping = structure.damping
            if damping.type == "rayleigh":
                self.kind, self.dampers, overall = "rayleigh", min(modes, _OWN_RATIOS), 2
                scatter = FIXED**0.5
                alpha = damping.alpha or 2 * _STAND_IN_RATIO * omega[0]
                self.coefficients = np.array(
                    [alpha, damping.beta or 2 * _STAND_IN_RATIO / omega[min(2, modes - 1)]]
                )
            elif damping.type == "dashpots":
                self.kind, overall, scatter = "dashpots", 0, 0.3
                self.coefficients = np.array(damping.coefficients)
            elif damping.type == "matrix":
                self.kind, self.dampers = "matrix", 0
                self.coefficients = np.array(damping.matrix)
            else:
                # One ratio never holds exactly, so the lowest modes may depart from it.
                self.dampers, scatter = min(modes, _OWN_RATIOS), 0.08
        if self.kind == "ratios":
            self.coefficients = np.where(self.coefficients > 0, self.coefficients, _STAND_IN_RATIO)
        departures = 0 if self.storeys is None else min(modes - 1, 9)
        self.departures = slice(modes, modes + departures)
        self.local_damping = slice(self.departures.stop, self.departures.stop + self.dampers)
        self.size = self.local_damping.stop + overall
        # Raising these parameters together scales all the damping.
        self.damping_scale = slice(self.size - (overall or self.dampers), self.size)

        place = np.arange(modes) / modes
        trend = np.exp(-(((place[:, None] - place) / 0.4) ** 2))
        self.prior = scipy.linalg.block_diag(
            0.35**2 + 0.1**2 * trend + 0.15**2 * np.eye(modes),
            FIXED * np.eye(departures),
            scatter**2 * np.eye(self.dampers) + (0 if overall else 0.8**2),
            0.8**2 * np.eye(overall),
        )
        self.precision = np.linalg.inv(self.prior)
        self._latest = b"", self.start

    def dynamics(self, theta: Array) -> Dynamics:
        key = theta[: self.size].tobytes()
        if key != self._latest[0]:
            self._latest = key, self._solve(theta)
        return self._latest[1]

    def _solve(self, theta: Array) -> Dynamics:
        springs, dampers, overall = self._factors(theta)
        if self.storeys is None:
            omega, shapes = self.start.omega * np.sqrt(springs), self.start.shapes
        else:
            omega, shapes = solve_modes(self.start.mass, storey_matrix(self.storeys * springs))
            omega = omega * self._stretch(theta)
        if self.kind == "rayleigh":
            alpha, beta = self.coefficients * overall
            damping = np.diag((alpha + beta * omega**2) * self._by_mode(dampers))
        elif self.kind == "ratios":
            damping = np.diag(2 * self.coefficients * overall * self._by_mode(dampers) * omega)
        elif self.kind == "dashpots":
            damping = shapes.T @ storey_matrix(self.coefficients * dampers) @ shapes
        else:
            damping = shapes.T @ (self.coefficients * overall) @ shapes
        np.fill_diagonal(damping, np.maximum(np.diag(damping), 2 * _LEAST_RATIO * omega))
        return replace(self.start, omega=omega, shapes=shapes, damping=damping)

    def sensitivity(self, theta: Array, dynamics: Dynamics) -> Sensitivity:
        springs, dampers, overall = self._factors(theta)
        across_storeys = dynamics.shapes.T.copy()
        across_storeys[:, 1:] -= dynamics.shapes.T[:, :-1]
        each_mode, rates = np.eye(dynamics.modes), dynamics.damping.diagonal()
        if self.storeys is None:
            members, stiffness = [each_mode], dynamics.omega**2
        else:
            higher = slice(1, 1 + len(theta[self.departures]))
            members = [across_storeys * self._stretch(theta)[:, None], each_mode[:, higher]]
            stiffness = np.concatenate([self.storeys * springs, dynamics.omega[higher] ** 2])
        damping, spread = [0 * stiffness], [dynamics.damping]
        if self.kind == "rayleigh":
            alpha, beta = self.coefficients * overall
            damping, own = [beta * stiffness, rates[: self.dampers]], self._by_mode(dampers)
            members.append(each_mode[:, : self.dampers])
            spread = [each_mode * (alpha * own), each_mode * (beta * dynamics.omega**2 * own)]
        elif self.kind == "ratios":
            # A storey's effect on modal damping is left out: it is of the order of the ratio.
            damping = [rates / 2 if self.storeys is None else damping[0], rates[: self.dampers]]
            members.append(each_mode[:, : self.dampers])
        elif self.kind == "dashpots":
            damping, spread = [*damping, self.coefficients * dampers], []
            members.append(across_storeys)
        stiffness = np.concatenate([stiffness, np.zeros(self.dampers)])
        return Sensitivity(np.concatenate(members, 1), stiffness, np.concatenate(damping), spread)

    def modal_slopes(self, theta: Array, dynamics: Dynamics) -> tuple[Array, Array]:
        """(modes, parameters): derivatives of log frequency and of log damping ratio."""
        terms = self.sensitivity(theta, dynamics)
        share = terms.members**2
        frequency = np.zeros((dynamics.modes, self.size))
        frequency[:, : share.shape[1]] = share * terms.stiffness / dynamics.omega[:, None] ** 2 / 2
        rate = np.column_stack([share * terms.damping, *map(np.diag, terms.spread)])
        ratio = rate / np.diag(dynamics.damping)[:, None] - frequency
        if self.kind == "ratios":
            ratio[:, : self.departures.stop] = 0
        return frequency, ratio

    def describe(self, sample: int, theta: Array, covariance: Array) -> Parameters:
        """Physical values, with standard deviations to first order."""
        dynamics = self.dynamics(theta)
        frequency_std, ratio_std = (
            np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
            for slopes in self.modal_slopes(theta, dynamics)
        )
        frequencies, ratios = dynamics.frequencies, dynamics.damping_ratios
        row = Parameters(
            sample, frequencies, frequencies * frequency_std, ratios, ratios * ratio_std
        )
        springs, _, overall = self._factors(theta)
        std = np.sqrt(np.diag(covariance))
        if self.storeys is not None:
            stiffness = self.storeys * springs
            # Storey springs mean only so much in a building that is not quite a shear frame.
            bias = self.departure(theta)
            stiffness_std = stiffness * np.hypot(std[: self.springs], bias)
            row = replace(row, stiffness=stiffness, stiffness_std=stiffness_std, model_error=bias)
        if self.kind == "rayleigh":
            alpha, beta = (self.coefficients * overall).tolist()
            alpha_std, beta_std = (std[-2:] * [alpha, beta]).tolist()
            row = replace(row, alpha=alpha, alpha_std=alpha_std, beta=beta, beta_std=beta_std)
        return row

    def departure(self, theta: Array) -> float:
        """How far the modes' stiffnesses are from a shear building's: relative, rms."""
        departures = theta[self.departures]
        rms = float(np.linalg.norm(departures) / np.sqrt(max(1, len(departures))))
        return rms if rms > 1e-5 else 0.0

    def _by_mode(self, dampers: Array) -> Array:
        factors = np.ones(self.springs)
        factors[: self.dampers] = dampers
        return factors

    def _stretch(self, theta: Array) -> Array:
        departures = theta[self.departures]
        factors = np.ones(self.springs)
        factors[1 : 1 + len(departures)] = np.exp(departures / 2)
        return factors

    def _factors(self, theta: Array) -> tuple[Array, Array, Array]:
        factors, local = np.exp(theta[: self.size]), self.local_damping
        return factors[: self.springs], factors[local], factors[local.stop :]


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
