"""The filter with all that keeps it tuned: the level of the load, the gain and the bands."""

from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Array
from estimators.latent.filter import kernels
from estimators.latent.filter.gain_terms import GainTerms, unmodelled_motion
from estimators.latent.filter.kalman import Kalman
from estimators.latent.filter.parameter_error import ParameterError, implausible_load_variance
from estimators.latent.filter.slow_errors import SlowErrors
from estimators.latent.filter.smoother import Smoother
from estimators.latent.filter.statespace import Allowance
from estimators.latent.filter.tuning import Tuning, carry_motion, retune
from estimators.latent.filter.zeros import ZeroCheck, Zeros
from estimators.latent.model import Gaussian, Model
from estimators.results import FLOOR_FIELDS
from estimators.scalars import pack_scalars, unpack_scalars
from estimators.state import State, branch, nest
from estimators.steady import SteadyRun

Amend = Callable[[Array, Array], None]

_GROUND_MEMORY = 600.0  # s over which the ground sensor's offset is averaged
_CREEPING_GROUND_PERIODS = 30  # of the first mode: the same, while that offset creeps
_STEADY = 600.0  # s; a load state that lasts longer is part of the mean
_UNCONFIRMED = 0.4  # relative std: a wall's lower floors move a third as far as a frame's


@dataclass(frozen=True, eq=False)
class Retuning:
    """A new gain that was worked out in advance, with all that goes with it."""

    kalman: Kalman  # see `Kalman.ahead`
    terms: GainTerms
    allowed: Allowance
    tuning: Tuning | None  # None if the state space is the same


class AdaptiveFilter:
    def __init__(self, model: Model, lag: int) -> None:
        self.model = model
        # Samples between reviews: about one period of the first mode.
        self.tick = max(32, 1 << int(np.ceil(np.log2(model.period))))
        self.tuning = Tuning.of(model, model.prior, load_scale=1.0, fitted=False)
        self._relative_variance = 0.0
        self.unconfirmed = False  # whether the structure may be wrong altogether
        self.slow_errors = SlowErrors(model)
        self.covers_slow_load = True  # whether the bands hold the gusts that no sensor here sees
        space = self.tuning.state_space(model, self.slow_errors.allowed)
        floor_sensors = int(np.sum(~model.on_ground))
        self.kalman = Kalman(space, model.on_ground, max(self.tick, 256 // floor_sensors))
        self.smoother = Smoother(lag, len(space.output))
        self._terms: GainTerms | None = None
        self._extra = space.unresolved
        self._ground = np.flatnonzero(model.on_ground)
        self._ground_means = np.zeros((2, len(self._ground)))  # and the samples in each
        sensors = len(model.orders)
        self.zeros = Zeros(np.zeros(sensors, dtype=np.bool_), np.zeros(sensors, dtype=np.int64))
        self._refresh_at = 0  # undisturbed samples at which the gain is next brought up to date
        self.runs: list[SteadyRun] = []  # that gave rows as they stand; the caller empties it

    def continued(self, model: Model, belief: Gaussian) -> "AdaptiveFilter":
        """The filter of another model, which takes over the motion and the sensors' offsets."""
        new = AdaptiveFilter(model, self.smoother.lag)
        new._use(Tuning.of(model, belief, self.tuning.load_scale, self.tuning.fitted))
        new.zeros = replace(new.zeros, unzeroed=self.zeros.unzeroed)
        new.slow_errors, new.covers_slow_load = self.slow_errors, self.covers_slow_load
        new._ground_means, new.runs = self._ground_means, self.runs
        new.smoother.restore(self.smoother.save())
        space = new.tuning.state_space(model, new.slow_errors.allowed)
        new.kalman.take_over(space, self.kalman, carry_motion(self.model, self.kalman.space, space))
        new.update_bands()
        return new

    def run(self, samples: Array, amend: Amend | None = None) -> list[tuple[Array, Array]]:
        """Values and variances of the rows that these samples complete.

        `amend` changes each run of values and variances in place. They are then not smoothed.
        Satellite receivers' samples are corrected in place.
        """
        given, receivers = samples, self.slow_errors.receivers
        if len(self._ground):
            memory = _GROUND_MEMORY * self.model.setup.sample_rate
            if self.slow_errors.creep.notable[self._ground].any():
                memory = min(memory, _CREEPING_GROUND_PERIODS * self.model.period)
            means, counts = self._ground_means
            samples = kernels.centre(samples, self._ground, means, counts, memory)
        blocks, centred = [], samples
        relative = self._relative_variance + self.unconfirmed * _UNCONFIRMED**2
        unmodelled = self._terms.unmodelled if self._terms else None
        as_filtered = not (amend or receivers or self.smoother.lag)
        while len(samples):
            run = as_filtered and self.kalman.steady_run(samples, unmodelled, self._extra, relative)
            rows = self.kalman.run(samples, receivers.table if receivers else None)
            samples, variances = samples[len(rows.values) :], rows.variances
            if unmodelled is not None and rows.innovations is not None:
                kernels.add_products(rows.innovations, unmodelled, rows.values)
            if run and not len(samples):
                self.runs.append(run)
            kernels.widen(rows.values, variances, rows.scales, self._extra, relative)
            if amend:
                amend(rows.values, variances)
                rows = replace(rows, innovations=None)
            smooth = self.smoother.lag
            blocks.append(
                self.smoother.push(rows, variances) if smooth else (rows.values, variances)
            )
        if receivers:
            given[:, self.model.receivers] = centred[:, self.model.receivers]
        return blocks

    @property
    def innovation_ratio(self) -> float:
        """The recent innovations' variance over what the filter expects."""
        loaded, weight, overall = self.kalman.track.tolist()
        return float(max(loaded / max(weight, 1e-300), overall))

    def steady_loads(self) -> Array:
        """(2, table width): the mean loads, and the variance of the gusts about them."""
        space, dofs = self.kalman.space, len(self.kalman.space.shapes)
        output = space.output[:, space.load_states].copy()
        output[dofs : len(FLOOR_FIELDS) * dofs] = 0
        lasting = space.decay[: output.shape[1]] > 1 - 1 / (_STEADY * self.model.setup.sample_rate)
        gusts = output**2 @ (space.initial[space.load_states] * ~lasting)
        mean = output @ (self.kalman.x[space.load_states] * lasting * self.tuning.fitted)
        return np.array([mean, gusts + space.unresolved * output.any(axis=1)])

    def reopen_offsets(self) -> None:
        """Shaking can move a sensor's offset, and has misled the filter about it in any case."""
        space = self.kalman.space
        self.kalman.reopen_offsets(space.initial[space.offset_states])

    def load_ratio(self, under_test: bool) -> float:
        """The load's power over that in use, as the innovations show it.

        While the filter is `under_test` in an earthquake, a rise in them must not pass for wind.
        """
        loaded, weight, _ = self.kalman.track.tolist()
        return 1.0 if under_test else float(loaded / max(weight, 1e-300))

    def review(self, under_test: bool, fit_pending: bool) -> None:
        """At each tick: follow the level of the load, and keep the gain up to date."""
        if self.slow_errors.receivers:
            self.slow_errors.receivers.review(self.kalman, self.tick)
        # Fits bring the gain up to date, so it is done here only if none has come for long.
        refresh = not fit_pending and self.kalman.undisturbed > 2 * self._refresh_at
        self.adopt(self.load_ratio(under_test), refresh=refresh)

    def adopt(
        self,
        ratio: float,
        belief: Gaussian | None = None,
        trusted: bool = False,
        refresh: bool = False,
    ) -> None:
        """Work out a new gain now, if one is needed. See `Tuning.revised` for the arguments."""
        retuned, fixed = self._renew(ratio, belief, trusted, refresh)
        if fixed:
            self._tell_smoother()
        elif retuned:
            self._terms = None
        self.update_bands()

    def ahead(self, samples: int) -> "AdaptiveFilter":
        """A copy to `prepare` on, as it will be after so many samples under the same gain."""
        clone = copy(self)
        clone.kalman, clone.slow_errors = self.kalman.ahead(samples), deepcopy(self.slow_errors)
        clone.smoother, clone._terms, clone.runs = Smoother(0, len(self._extra)), None, []
        return clone

    def prepare(self, ratio: float, belief: Gaussian | None, trusted: bool) -> Retuning | None:
        """What `adopt` would do, for `adopt_prepared`. None if it is nothing or is not known."""
        if self.kalman.gain is None:
            return None
        refresh = self.kalman.undisturbed >= self._refresh_at
        retuned, _ = self._renew(ratio, belief, trusted, refresh)
        tuning = self.tuning if retuned else None
        if self._terms is None:
            return None
        return Retuning(self.kalman, self._terms, self.slow_errors.allowed, tuning)

    def adopt_prepared(self, retuning: Retuning) -> None:
        self.kalman.join(retuning.kalman)
        self._terms, self._refresh_at = retuning.terms, 2 * self.kalman.undisturbed
        if retuning.tuning:
            self._use(retuning.tuning)
            self.slow_errors.allowed, self.kalman.track[:] = retuning.allowed, 1
        self._tell_smoother()
        self.update_bands()

    def adopt_zeros(self, check: ZeroCheck) -> None:
        self.zeros = check.zeros
        if check.freed is not None:
            self.kalman.reopen_offsets(check.freed[self.model.with_offsets])
        if check.cleared is not None:
            self.kalman.zero_offsets(check.cleared[self.model.with_offsets])

    def update_bands(self) -> None:
        kalman, space = self.kalman, self.kalman.space
        if self._terms is None:
            self._terms = GainTerms.of(self.model, self.tuning, kalman, 2 * self.tick)
        self._extra = space.unresolved + self._terms.parameter_error.variance(kalman.x)
        self._extra += implausible_load_variance(space, kalman.x, self.tuning.load_scale)
        if not self.covers_slow_load:
            self._extra = np.maximum(self._extra - space.slow, 0)
        if self.slow_errors.receivers:
            self._extra += self.slow_errors.receivers.level_variance(kalman)

    def _renew(
        self, ratio: float, belief: Gaussian | None, trusted: bool, refresh: bool
    ) -> tuple[bool, bool]:
        """Returns whether there is a new state space, and whether there is a new fixed gain."""
        model, kalman, errors = self.model, self.kalman, self.slow_errors
        tuning = self.tuning.revised(model, ratio, belief, trusted)
        if retuned := errors.renew(model) or tuning is not self.tuning:
            retune(model, kalman, self.tuning, tuning, errors.allowed, self.zeros.unzeroed)
            self._use(tuning)
        wanted = refresh or kalman.gain is None
        if not (wanted and kalman.undisturbed >= 2 * self.tick and kalman.present.any()):
            return retuned, False
        kalman.fix_gain(2 * self.tick)
        self._refresh_at = 2 * kalman.undisturbed
        self._terms = GainTerms.of(model, tuning, kalman, 2 * self.tick)
        return retuned, True

    def _use(self, tuning: Tuning) -> None:
        self.tuning, self._relative_variance = tuning, self.model.relative_variance(tuning.theta)

    def _tell_smoother(self) -> None:
        if self.smoother.lag and self.kalman.gain:
            self.smoother.use(self.kalman.space, self.kalman.gain)

    def skip(self, count: int) -> None:
        self.kalman.skip(count)
        self.smoother.clear()

    def save(self, prefix: str = "") -> State:
        scalars = pack_scalars(
            load_scale=self.tuning.load_scale,
            fitted=self.tuning.fitted,
            refresh_at=self._refresh_at,
            modes=self.kalman.space.shapes.shape[1],
        )
        state = {
            prefix + "theta": self.tuning.theta,
            prefix + "covariance": self.tuning.covariance,
            prefix + "unzeroed": self.zeros.unzeroed,
            prefix + "strikes": self.zeros.strikes,
            prefix + "scalars": scalars,
            prefix + "added_variance": self._extra,
            prefix + "ground_means": self._ground_means.copy(),
            **self.kalman.save(prefix + "kalman/"),
            **nest(prefix + "slow_errors", self.slow_errors.save()),
        }
        if self._terms:
            state |= nest(prefix + "parameter_error", vars(self._terms.parameter_error))
        if self.smoother.lag:
            state |= nest(prefix + "smoother", self.smoother.save())
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        scalars = unpack_scalars(state["scalars"])
        theta, covariance = state["theta"].copy(), state["covariance"].copy()
        self._use(Tuning(theta, covariance, scalars["load_scale"], scalars["fitted"]))
        self._refresh_at = scalars["refresh_at"]
        # Copies, since a kernel would be compiled once more for arrays that are read-only.
        self._extra, self._ground_means = (
            state["added_variance"].copy(),
            state["ground_means"].copy(),
        )
        self.zeros = Zeros(state["unzeroed"], state["strikes"])
        self.slow_errors.restore(self.model, branch("slow_errors", state))
        space = self.tuning.state_space(self.model, self.slow_errors.allowed, scalars["modes"])
        self.kalman.restore(space, branch("kalman", state))
        error = {name: array.copy() for name, array in branch("parameter_error", state).items()}
        unmodelled = unmodelled_motion(self.model, theta, self.kalman)
        self._terms = GainTerms(ParameterError(**error), unmodelled) if error else None
        self._tell_smoother()
        if self.smoother.lag:
            self.smoother.restore(branch("smoother", state))
