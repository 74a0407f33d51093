"""The whole building's motion through an event, and how well each storey's drift is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array, drift_matrix
from estimators.events.channels import Channels
from estimators.events.hysteresis import fit_chain
from estimators.events.integration import Spectra, choose_corner, strong_motion
from estimators.events.least_squares import Posterior
from estimators.events.linear import LinearModel, ModelFamily
from estimators.events.smoother import Smoother
from estimators.geometry import ground_influence

_LEAST_YIELD_DRIFT = 0.001  # ratio; below the lowest of all the Hazus thresholds
_ELASTIC_MISFIT = 0.05  # a linear model that comes this near leaves nothing to explain
_GUST_FACTOR = 2.0  # by which the rms motion in wind differs between spans of some seconds
_GROUND_GROWTH = 10.0  # of its rms; the lead-in then holds under 1% of the power of the shaking
_AMBIENT_PERIODS = 2  # of the first mode, at least, to judge that motion by
_CLOSE_FIT = 0.1  # a misfit
# The std of a drift that no sensor isolates, as a share: the first times the root of a linear
# model's misfit, and the second times a chain's misfit. Both are set so that the bands hold on
# simulated frames and walls with smooth and with bilinear yielding.
_LINEAR_ERROR, _CHAIN_ERROR = 0.8, 5.0
_UNKNOWN_MISFIT = 0.4  # with no ground sensor it cannot be measured; a yielding frame's is this
_CALIBRATION = 0.03  # of a drift: the sensors' sensitivity, alignment and timing
_IMPAIRED = 0.2  # more, after clipping or gaps
_TWIST = 0.2  # the motion that an axis is thought capable of, as a share of the largest


@dataclass(frozen=True, eq=False)
class Motion:
    displacement: Array  # (samples, dofs), relative to the ground
    acceleration: Array  # (samples, dofs), absolute
    ground: Array  # (samples, directions), m/s², measured or inferred
    peak_drift: Array  # (quantities,), m or rad
    peak_drift_std: Array
    corner: float  # Hz, of the high-pass filter
    misfit: float | None  # the share of the sensors' rms motion that the model did not predict
    yielded: bool  # storeys that yield explain the event far better than linear ones


def reconstruct(
    channels: Channels,
    spectra: Spectra,
    family: ModelFamily,
    frequencies: Array,
    drifts: Array,
    heights: Array,
    lead_in: int = 0,
) -> Motion:
    """`drifts`, (quantities, dofs), are the storey drifts wanted. The first dofs are the axes'.

    `frequencies`, (axes,), are the first ones during the event in Hz, or NaN. `lead_in` is the
    number of samples before the shaking.
    """
    omega, known = spectra.omega, channels.referenced
    first = float(family.model(family.tuned(family.centre, frequencies)).natural[0] / (2 * np.pi))
    corner, integration = choose_corner(spectra, channels.orders > 0, first)
    if not known.all():
        corner = max(corner, first / 4)  # below this a floor's motion is nearly all the ground's
    passed = spectra.high_pass(corner)
    measured = spectra.measured[:, known]
    fit = family.fit(frequencies, channels.rows[known], omega, spectra.ground, measured)
    model = family.model(fit.mean)
    modal = model.modal_response(omega, spectra.ground)
    linear = modal @ model.shapes.T
    smoother = Smoother(channels, spectra, model, _member_forces(family, model, modal), passed)
    errors, unseen = smoother.unseen(drifts)
    rigid = ground_influence(family.floors, family.axes)

    band = spectra.high_pass(first / 3)[:, None]

    def unexplained(predicted: Array) -> Array:
        left: Array = smoother.innovation(predicted)[:, known] * band
        return left

    def misfit(predicted: Array) -> float:
        size = np.linalg.norm(measured * band) + 1e-300
        return float(min(np.linalg.norm(unexplained(predicted)) / size, 1))

    def corrected(predicted: Array) -> tuple[Array, Array, Array]:
        """The displacements and the ground's acceleration, as coefficients, and peak drifts."""
        change, ground = smoother.correct(predicted)
        peaks = abs(spectra.history(predicted + change) @ drifts.T).max(axis=0)
        return predicted + change, spectra.ground + ground, peaks

    moved, ground, peaks = corrected(linear)
    wrong = misfit(linear) if known.any() else _UNKNOWN_MISFIT
    relative_std = _LINEAR_ERROR * np.sqrt(wrong if known.all() else max(wrong, _UNKNOWN_MISFIT))
    variance = _parameter_variance(spectra, model, fit, errors, drifts, modal) * peaks**2
    variance += (relative_std * unseen * _typical(peaks, family.floors, family.axes)) ** 2

    chains, log_std, weight = moved.copy(), np.zeros(len(peaks)), 0.0
    if wrong > _ELASTIC_MISFIT and not _is_ambient(spectra, unexplained(linear), lead_in, first):
        absolute = ground @ rigid.T - omega[:, None] ** 2 * moved
        stiffness = family.frame.storey_stiffness(fit.mean[: family.frame.size])[0]
        for axis in np.flatnonzero(channels.grounded):
            own = slice(axis, len(family.masses), family.axes)
            sensed = np.flatnonzero((abs(channels.rows[:, own]) > 0.5).any(axis=0))
            if not len(sensed) or (peaks[own] / heights).max() < _LEAST_YIELD_DRIFT:
                continue
            hertz = model.natural[family.first_modes(model)[axis]] / (2 * np.pi)
            given = (
                model.masses[:, axis],
                family.mass_std[-1],
                stiffness[own],
                peaks[own],
                ground[:, axis],
            )
            chain = fit_chain(spectra, *given, sensed, absolute[:, own][:, sensed], hertz)
            if chain:
                chains[:, own], log_std[own] = chain.displacement, chain.log_std
    if log_std.any():
        # Along an axis with no chain, it is the linear model that is judged.
        fitted = log_std[: len(family.masses)] > 0
        left = misfit(np.where(fitted, chains, linear))
        weight = relative_std**2 / (relative_std**2 + (_CHAIN_ERROR * left) ** 2)
        other = corrected(chains)[0]
        if channels.orders.all():
            # No sensor checks a chain's slow motion, so only one that fits closely may add it.
            reliability = 1 / (1 + (left / _CLOSE_FIT) ** 4)
            other -= (1 - reliability) * (1 - passed[:, None]) * chains
        other_peaks = abs(spectra.history(other) @ drifts.T).max(axis=0)
        shares = (abs(drifts) @ (log_std[: len(fitted)] * fitted)) / np.maximum(
            abs(drifts) @ fitted, 1e-9
        )
        own_variance = (shares * unseen * _typical(other_peaks, family.floors, family.axes)) ** 2
        own_variance += (
            _CHAIN_ERROR * left * unseen * _typical(other_peaks, family.floors, family.axes)
        ) ** 2
        own_variance = np.where(abs(drifts) @ fitted > 0, own_variance, variance)
        # The mixture's, but a chain that fits badly says nothing, rather than that anything goes.
        variance = (1 - weight) * variance + weight * np.minimum(own_variance, 2 * variance)
        variance += weight * (1 - weight) * (other_peaks - peaks) ** 2
        moved = (1 - weight) * moved + weight * other
        wrong = min(wrong, left)

    displacement = spectra.history(moved)
    peaks = abs(displacement @ drifts.T).max(axis=0)
    shared = _CALIBRATION**2 + integration**2 + channels.impaired * _IMPAIRED**2
    shared += (not known.all()) * _IMPAIRED**2
    return Motion(
        displacement,
        spectra.history(ground @ rigid.T - omega[:, None] ** 2 * moved),
        spectra.history(ground),
        peaks,
        np.sqrt(variance + shared * peaks**2),
        corner,
        wrong if known.any() else None,
        weight > 0.5,
    )


def _is_ambient(spectra: Spectra, unexplained: Array, lead_in: int, frequency: float) -> bool:
    """Whether the motion that is `unexplained`, (bins, sensors), is as before the shaking.

    It is then the wind's and the sensors' own, and yielding storeys cannot explain it either.
    """
    before = lead_in // 2  # the high-pass filter spreads the shaking into the rest
    if before < _AMBIENT_PERIODS * spectra.rate / frequency or not unexplained.size:
        return False
    ground = spectra.history(spectra.ground)
    strong = strong_motion(ground)

    def growth(history: Array) -> float:
        return float(np.sqrt(np.mean(history[strong] ** 2) / np.mean(history[:before] ** 2)))

    # The lead-in may hold earlier shaking, with yielding of its own.
    at_rest = growth(ground) > _GROUND_GROWTH
    return at_rest and growth(spectra.history(unexplained)) < _GUST_FACTOR


def _member_forces(family: ModelFamily, model: LinearModel, modal: Array) -> Array:
    """(members,): a member's unknown force goes with the force that it carries."""
    first = family.first_modes(model)
    power = np.sum(abs(modal) ** 2, axis=0)
    power = power / power.max() if power.any() else power
    power[first] = np.maximum(power[first], _TWIST**2)
    strains = model.members.strains.T @ model.shapes
    forces: Array = model.members.stiffness * np.sqrt(strains**2 @ power)
    forces /= forces.max()
    return forces


def _typical(peaks: Array, floors: int, axes: int) -> Array:
    """Each peak, or the storeys' mean if that is larger: any storey may be the weak one."""
    blocks = np.split(peaks, [floors * axes])
    by_storey = [block.reshape(floors, -1) for block in blocks if len(block)]
    return np.concatenate([np.maximum(b, b.mean(axis=0)).ravel() for b in by_storey])


def _parameter_variance(
    spectra: Spectra, model: LinearModel, fit: Posterior, errors: Array, drifts: Array, modal: Array
) -> Array:
    """(quantities,): each drift's relative variance from the fit's, in the strongest bins."""
    if modal.any():
        bins = np.argsort(np.sum(abs(modal) ** 2, axis=1))[-12:]
        omega, ground = spectra.omega[bins], spectra.ground[bins]
    else:
        omega, ground = model.natural[:1] / 2, np.ones((1, spectra.ground.shape[1]))
    derivatives = model.jacobian(errors, omega, ground)
    spread = np.sum(derivatives @ fit.covariance * derivatives.conj(), axis=(0, 2)).real
    size = np.sum(abs(model.modal_response(omega, ground) @ (drifts @ model.shapes).T) ** 2, axis=0)
    relative: Array = np.minimum(spread / (size + 1e-300), 0.5)
    return relative


def drift_rows(floors: int, corners: Array | None) -> Array:
    """Each storey's drift along its axes, then in a spatial building at its corners.

    The corners' rows are (storeys, corners, [x, y]), flattened.
    """
    storeys = drift_matrix(floors)
    if corners is None:
        return storeys
    at_corners = np.array([row for x, y in corners for row in ([1, 0, -y], [0, 1, x])])
    return np.vstack([np.kron(storeys, np.eye(3)), np.kron(storeys, at_corners)])
