"""The structure as a function of its parameters, which are zero for the starting model.

See docs/theory.md#the-structure.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg
import scipy.sparse

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.latent.model.damping import DampingModel
from estimators.latent.model.gaussian import FIXED
from estimators.latent.model.stiffness import WallFrameSprings, stiffness_of
from estimators.results import Parameters
from estimators.spec import Setup

_DEPARTURES = {1: 9, 3: 15}  # modes that may leave the family, by axes
# Std of a higher mode's log stiffness about a wall-and-frame model's, whose masses and walls are
# only roughly those of the building.
_WALL_FRAME_DEPARTURE = 0.02


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Derivatives of the modal stiffness and damping matrices, in the order of the parameters.

    Member t changes them by stiffness[t] u uᵀ and damping[t] u uᵀ, where u is its column of
    `members`. The first parameters act through members, the next each scale one of the `spread`
    damping matrices, and the last change the stiffness by one of `by_placement`.
    """

    members: Array  # (modes, members)
    stiffness: Array  # (members,)
    damping: Array  # (members,)
    spread: list[Array]  # each (modes, modes)
    weights: scipy.sparse.csr_array | None  # (first parameters, members); None: one for each
    by_placement: list[Array]  # each (modes, modes)

    def by_parameter(self, by_member: Array) -> Array:
        """From (n, members) to (n, first parameters)."""
        return by_member if self.weights is None else np.asarray((self.weights @ by_member.T).T)

    def columns(self, mode: int) -> tuple[Array, Array]:
        """Each (modes, parameters): one mode's column of dK, and of dC."""
        shared = self.by_parameter(self.members * (self.members[mode] * self.damping))
        unmoved = np.zeros((len(shared), len(self.by_placement)))
        damping = np.column_stack([shared, *(part[:, mode] for part in self.spread), unmoved])
        return self.stiffness_column(mode), damping

    def stiffness_column(self, mode: int) -> Array:
        shared = self.by_parameter(self.members * (self.members[mode] * self.stiffness))
        unmoved = np.zeros((len(shared), len(self.spread)))
        return np.column_stack([shared, unmoved, *(part[:, mode] for part in self.by_placement)])


class StructureModel:
    """Parameters: springs and form, departures, local and overall damping, and placement.

    A departure is a log factor on one higher mode's stiffness, for what the family of storey
    springs cannot match. In a shear building it is held at zero until the evidence demands it.
    """

    def __init__(self, setup: Setup, bends: bool = False) -> None:
        self.start = start = setup.dynamics
        self.stiffness, self.damping = stiffness, damping = (
            stiffness_of(setup, bends),
            DampingModel(setup),
        )
        self.bends = isinstance(stiffness, WallFrameSprings)
        self.springs = stiffness.springs
        departures = min(start.modes - start.axes, _DEPARTURES[start.axes]) * stiffness.has_storeys
        self.departing = slice(start.axes, start.axes + departures)  # among the modes
        priors = [
            stiffness.prior,
            (_WALL_FRAME_DEPARTURE**2 if self.bends else FIXED) * np.eye(departures),
            damping.prior,
            stiffness.placement_prior,
        ]
        ends = list(accumulate(map(len, priors), initial=0))
        self.family, self.departures, self.dampers, self.placement = (
            slice(*pair) for pair in pairwise(ends)
        )
        self.size = ends[-1]
        self.local_damping = slice(self.dampers.start, self.dampers.start + damping.local)
        # Raising these parameters together scales all the damping.
        scaling = damping.overall or damping.local
        self.damping_scale = slice(self.dampers.stop - scaling, self.dampers.stop)
        self._of_stiffness = np.r_[self.family, self.placement]
        self.prior = scipy.linalg.block_diag(*priors)
        self.precision = np.linalg.inv(self.prior)
        self._latest = b"", start
        self._latest_terms: tuple[tuple[bytes, int], Sensitivity] | None = None

    def dynamics(self, theta: Array) -> Dynamics:
        """Corrections to single modes can leave close ones out of order."""
        key, latest = theta[: self.size].tobytes(), self._latest  # read once: threads share it
        if key != latest[0]:
            omega, shapes = self.stiffness.solve(theta[self._of_stiffness])
            omega = omega * self._stretch(theta, len(omega))
            damping = self.damping.matrix(theta[self.dampers], omega, shapes)
            latest = key, replace(self.start, omega=omega, shapes=shapes, damping=damping)
            self._latest = latest
        return latest[1]

    def sensitivity(self, theta: Array, dynamics: Dynamics) -> Sensitivity:
        """`dynamics` may hold only the lowest modes, if the structure has storeys."""
        key, latest = (theta[: self.size].tobytes(), dynamics.modes), self._latest_terms
        if latest is None or key != latest[0]:
            self._latest_terms = latest = key, self._differentiate(theta, dynamics)
        return latest[1]

    def _differentiate(self, theta: Array, dynamics: Dynamics) -> Sensitivity:
        family = self.stiffness.members(theta[self._of_stiffness], dynamics.shapes)
        stretch = self._stretch(theta, dynamics.modes)
        stiffness = np.concatenate([family.stiffness, dynamics.omega[self.departing] ** 2])
        if self.damping.kind == "ratios" and not self.stiffness.has_storeys:
            follows = dynamics.damping.diagonal() / 2
        else:
            # At given ratios, a storey's effect on damping is left out: it is of their order.
            follows = self.damping.rayleigh(theta[self.dampers])[1] * stiffness
        dampers, rates, spread = self.damping.jacobian(theta[self.dampers], dynamics)
        departing = np.eye(dynamics.modes)[:, self.departing]
        weights, own = family.weights, departing.shape[1] + len(rates)
        return Sensitivity(
            np.concatenate([family.strains * stretch[:, None], departing, dampers], axis=1),
            np.concatenate([stiffness, 0 * rates]),
            np.concatenate([follows, rates]),
            spread,
            None if weights is None else _with_identity(weights, own),
            [change * np.outer(stretch, stretch) for change in family.by_placement],
        )

    def modal_jacobians(self, theta: Array, dynamics: Dynamics) -> tuple[Array, Array]:
        """(modes, parameters): Jacobians of log frequency and of log damping ratio.

        d log ω = dK_jj / 2ω², and d log ζ = dC_jj / C_jj - d log ω.
        """
        terms = self.sensitivity(theta, dynamics)
        share, spread = terms.members**2, [part.diagonal() for part in terms.spread]
        placed = [part.diagonal() for part in terms.by_placement]
        square = [terms.by_parameter(share * terms.stiffness), *(0 * d for d in spread), *placed]
        rate = [terms.by_parameter(share * terms.damping), *spread, *(0 * d for d in placed)]
        frequency = np.column_stack(square) / dynamics.omega[:, None] ** 2 / 2
        ratio = np.column_stack(rate) / np.diag(dynamics.damping)[:, None] - frequency
        if self.damping.kind == "ratios":
            ratio[:, : self.departures.stop] = ratio[:, self.placement] = 0
        return frequency, ratio

    def shape_jacobians(self, theta: Array, dynamics: Dynamics, modes: Array) -> Array:
        """(chosen modes, all modes, parameters): each shape's change, as a mix of the others.

        dφ_j = Σ_k φ_k dK_kj / (ω_j² - ω_k²), in the family's own frequencies (Fox and Kapoor).
        """
        terms, stretch = self.sensitivity(theta, dynamics), self._stretch(theta, dynamics.modes)
        squares, jacobians = (dynamics.omega / stretch) ** 2, []
        for mode in modes:
            gaps = squares[mode] - squares
            # Modes that all but coincide have no shapes of their own.
            inverse = gaps / (gaps**2 + (1e-3 * squares[mode]) ** 2)
            jacobians.append(
                terms.stiffness_column(mode) * (inverse / stretch / stretch[mode])[:, None]
            )
        return np.reshape(jacobians, (len(modes), dynamics.modes, self.size))

    def describe(self, sample: int, theta: Array, covariance: Array) -> Parameters:
        """Physical values, with standard deviations to first order."""
        dynamics = self.dynamics(theta)
        rising = np.argsort(dynamics.omega, kind="stable")
        frequency_std, ratio_std = (
            propagated_std(jacobian[rising], covariance)
            for jacobian in self.modal_jacobians(theta, dynamics)
        )
        frequencies, ratios = dynamics.frequencies[rising], dynamics.damping_ratios[rising]
        row = Parameters(
            sample, frequencies, frequencies * frequency_std, ratios, ratios * ratio_std
        )
        if storeys := self.stiffness.storeys(theta[self._of_stiffness]):
            stiffness, jacobian = storeys
            used = self._of_stiffness
            # Storey springs mean only so much in a building that the family does not quite match.
            bias = self.departure(theta)
            std = stiffness * np.hypot(propagated_std(jacobian, covariance[used][:, used]), bias)
            if dynamics.axes > 1:
                stiffness, std = (each.reshape(-1, dynamics.axes) for each in (stiffness, std))
            row = replace(row, stiffness=stiffness, stiffness_std=std, model_error=bias)
        if self.damping.kind == "rayleigh":
            values = self.damping.rayleigh(theta[self.dampers])
            stds = values * np.sqrt(np.diag(covariance)[self.damping_scale])
            (alpha, beta), (alpha_std, beta_std) = values.tolist(), stds.tolist()
            row = replace(row, alpha=alpha, alpha_std=alpha_std, beta=beta, beta_std=beta_std)
        return row

    def departure(self, theta: Array) -> float:
        """How far the modes' stiffnesses are from the family's: relative, rms."""
        departures = theta[self.departures]
        rms: float = float(departures @ departures / max(1, len(departures))) ** 0.5
        return rms if rms > 1e-5 else 0.0

    def _stretch(self, theta: Array, modes: int) -> Array:
        """(modes,): the factor that its departure puts on each frequency."""
        factors = np.ones(modes)
        factors[self.departing] = np.exp(theta[self.departures] / 2)
        return factors


def _with_identity(matrix: scipy.sparse.csr_array, size: int) -> scipy.sparse.csr_array:
    """A block diagonal, made ten times faster than `scipy.sparse.block_diag` makes it."""
    (rows, columns), added = matrix.shape, np.arange(size)
    parts = (
        np.concatenate([matrix.data, np.ones(size)]),
        np.concatenate([matrix.indices, columns + added]),
        np.concatenate([matrix.indptr, matrix.nnz + 1 + added]),
    )
    return scipy.sparse.csr_array(parts, shape=(rows + size, columns + size))


def propagated_std(jacobian: Array, covariance: Array) -> Array:
    """The root of the diagonal of J P Jᵀ."""
    std: Array = np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0))
    return std
