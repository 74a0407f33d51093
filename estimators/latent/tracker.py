"""The filter with all that keeps it tuned: the level of the load, the gain and the bands."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.latent import kernels
from estimators.latent.doubt import Doubt, strangeness
from estimators.latent.kalman import Kalman
from estimators.latent.model import Gaussian, Model
from estimators.latent.smoother import Smoother
from estimators.latent.statespace import StateSpace, build
from estimators.latent.zeros import stray_zeros
from estimators.state import State, branch, nest

_GROUND_MEMORY = 600.0  # s over which the ground sensor's offset is averaged
_STRIKES = 3  # in a row; by then a loss of stiffness, which looks the same, has been found
_BOOST_RANGE = 1e-14, 1e12


class Tracker:
    def __init__(self, model: Model, lag: int) -> None:
        self.model = model
        # Samples between reviews: about one period of the first mode.
        self.tick = max(32, 1 << int(np.ceil(np.log2(model.period))))
        self.theta = model.prior.mean
        self._covariance = model.prior.covariance[model.structural, model.structural]
        self._scale_doubt = 0.0
        self.boost = 1.0  # the load's power now, over that of the fitted model
        self._fitted = False
        space = build(model, self.theta, 1)
        floor_sensors = int(np.sum(~model.on_ground))
        self.kalman = Kalman(space, model.on_ground, max(self.tick, 256 // floor_sensors))
        self.smoother = Smoother(lag, len(space.output))
        self._doubt: Doubt | None = None
        self._extra = space.unresolved
        self._ground = np.flatnonzero(model.on_ground)
        self._ground_means = np.zeros((2, len(self._ground)))  # and the samples in each
        self.unzeroed = np.zeros(len(model.orders), dtype=np.bool_)
        self._strikes = np.zeros(len(model.orders), dtype=np.int64)
        self._refresh_at = 0  # undisturbed samples at which the gain is next brought up to date

    def run(self, samples: Array) -> list[tuple[Array, Array]]:
        """Values and variances of the rows that these samples complete."""
        if len(self._ground):
            memory = _GROUND_MEMORY * self.model.setup.sample_rate
            means, counts = self._ground_means
            samples = kernels.centre(samples, self._ground, means, counts, memory)
        blocks = []
        while len(samples):
            rows = self.kalman.run(samples)
            samples, variances = samples[len(rows.values) :], rows.variances
            kernels.widen(rows.values, variances, rows.scales, self._extra, self._scale_doubt)
            smooth = self.smoother.lag
            blocks.append(
                self.smoother.push(rows, variances) if smooth else (rows.values, variances)
            )
        return blocks

    def review(self, belief: Gaussian | None = None, trusted: bool = False) -> None:
        """Adopt a new fit, follow the level of the load, and keep the gain up to date.

        A fit lags the weather, so unless it is `trusted` the innovations' level stands.
        """
        model, kalman = self.model, self.kalman
        theta, boost = self.theta, self.boost
        loaded, weight, _ = kalman.track.tolist()
        ratio = loaded / max(weight, 1e-300)
        if not 0.4 < ratio < 2:
            boost, ratio = float(np.clip(boost * np.clip(ratio, 1e-3, 1e8), *_BOOST_RANGE)), 1
        if belief is not None:
            if boost != 1:
                boost *= np.exp(self._log_level(theta) - self._log_level(belief.mean))
                boost = 1.0 if trusted or 0.4 < boost * ratio < 2.5 or not self._fitted else boost
            covariance = belief.covariance[model.structural, model.structural]
            if not self._fitted or self._differs(belief):
                theta, self._covariance, self._fitted = belief.mean, covariance, True
        retuned = theta is not self.theta or boost != self.boost
        if retuned:
            self._retune(theta, boost)
        if kalman.gain is None:
            self._refresh_at = 2 * self.tick
        if (retuned or kalman.undisturbed >= self._refresh_at) and (
            kalman.undisturbed >= 2 * self.tick and kalman.present.any()
        ):
            kalman.fix_gain(2 * self.tick)
            self._refresh_at = 2 * kalman.undisturbed
            self._adopt_gain()
        self.update_bands(retuned)

    @property
    def suspicious(self) -> bool:
        """Whether a sensor's zero is in question."""
        return bool(self._strikes.any())

    def check_zeros(self, belief: Gaussian, samples: Array) -> None:
        """Free the offset of a sensor that keeps contradicting the others' steady readings."""
        model, sensors = self.model, self.model.with_offsets
        if not model.static[sensors].any():
            return
        known = np.zeros((2, len(model.orders)))
        known[:, sensors] = self.kalman.offsets()
        blamed, sizes = stray_zeros(model, belief, samples, known[0], known[1])
        self._strikes = np.where(blamed, self._strikes + 1, 0)
        freed = self._strikes >= _STRIKES
        if freed.any():
            if 3 * np.sum(self.unzeroed | freed) > np.sum(model.static):
                freed = model.static  # that the rest agree with some load proves nothing
            self.kalman.reopen_offsets(np.where(freed, 2 * sizes, 0)[sensors] ** 2)
            self.unzeroed, self._strikes = self.unzeroed | freed, self._strikes * ~freed

    def forget_strikes(self) -> None:
        self._strikes = np.zeros_like(self._strikes)

    def recheck_zeros(self, belief: Gaussian, samples: Array) -> None:
        """Trust a freed zero again if, taken as it comes, it fits in each of three segments."""
        if not self.unzeroed.any():
            return
        model, none = self.model, np.zeros(len(self.unzeroed))
        blamed, judged = np.zeros_like(self.unzeroed), np.ones_like(self.unzeroed)
        for start in np.linspace(0, len(samples) - model.segment, 3, dtype=np.int64):
            segment = samples[start : start + model.segment]
            stray, sizes = stray_zeros(model, belief, segment, none, none)
            blamed, judged = blamed | stray, judged & (sizes > 0)
        cleared = self.unzeroed & judged & ~blamed
        # Where all were freed, that the rest agree with some load still proves nothing.
        if cleared.any() and not (blamed.any() and self.unzeroed[model.static].all()):
            self.kalman.zero_offsets(cleared[model.with_offsets])
            self.unzeroed = self.unzeroed & ~cleared

    def update_bands(self, retuned: bool = False) -> None:
        kalman = self.kalman
        if self._doubt is None or (retuned and kalman.gain is None):
            self._doubt = self._weigh_doubt()
        self._extra = kalman.space.unresolved + self._doubt.variance(kalman.x)
        self._extra += strangeness(kalman.space, kalman.x, self.boost)

    def _log_level(self, theta: Array) -> float:
        values = theta[self.model.level]
        return float(values[len(values) // 2 :].mean()) if len(values) else 0.0

    def _differs(self, belief: Gaussian) -> bool:
        """Whether a fit is far enough from the filter's model to be worth a new gain."""
        model, change = self.model, abs(belief.mean - self.theta)
        std = np.sqrt(np.diag(belief.covariance))
        slack = np.maximum(0.35, 1.5 * std)
        slack[model.lasting] = 0.8 * std[model.lasting] + 1e-6
        slack[model.profile], slack[model.mismatch] = 0.05, 2
        narrowing = std[model.structural] / np.sqrt(np.diag(self._covariance))
        return bool(np.any(change > slack) or np.any(abs(np.log(narrowing)) > 0.4))

    def _build(self, theta: Array, boost: float) -> StateSpace:
        # Until noise has been learned, it is taken to keep in proportion to the motion.
        return build(self.model, theta, boost, 1 if self._fitted else boost)

    def _retune(self, theta: Array, boost: float) -> None:
        """Floors keep their motion and loads across the change of model."""
        old, new = self.kalman.space, self._build(theta, boost)
        carry = np.eye(len(old.drive))
        if theta is not self.theta:
            kept, loads = old.shapes.shape[1], old.load_states
            if self.model.structure.storeys is not None:
                overlap = new.shapes.T @ self.model.setup.dynamics.mass @ old.shapes
                carry[:kept, :kept] = carry[kept : 2 * kept, kept : 2 * kept] = overlap
            # The same sway of a stiffer building takes a larger load.
            stiffening = np.mean(theta[self.model.springs] - self.theta[self.model.springs])
            sizes = np.linalg.norm(old.loading, axis=0) / np.linalg.norm(new.loading, axis=0)
            carry[loads, loads] = np.diag(sizes * np.exp(stiffening))
            if self.unzeroed.any() and self.unzeroed[self.model.static].all() and sizes.size:
                # Or else the change of model would seem to measure the mean load.
                mean, before = old.hidden_mean(self.model.with_offsets)
                _, after = new.hidden_mean(self.model.with_offsets)
                carry[:, mean] += after * carry[mean, mean] - carry @ before
        self.kalman.change_model(
            new, carry, max(1, boost / self.boost) if theta is self.theta else 1
        )
        self.kalman.track[:] = 1
        self.theta, self.boost, self._scale_doubt = theta, boost, self.model.scale_doubt(theta)

    def _adopt_gain(self) -> None:
        self._doubt = self._weigh_doubt()
        if self.smoother.lag and self.kalman.gain:
            self.smoother.use(self.kalman.space, self.kalman.gain)

    def _weigh_doubt(self) -> Doubt:
        kalman = self.kalman
        gain = kalman.gain or kalman.settled_gain(2 * self.tick)
        return Doubt.of(self.model, self.theta, self._covariance, kalman.space, gain)

    def skip(self, count: int) -> None:
        self.kalman.skip(count)
        self.smoother.clear()

    def save(self, prefix: str = "") -> State:
        scalars = [self.boost, float(self._fitted), float(self._refresh_at)]
        state = {
            prefix + "theta": self.theta,
            prefix + "covariance": self._covariance,
            prefix + "unzeroed": self.unzeroed,
            prefix + "strikes": self._strikes,
            prefix + "running": np.concatenate([scalars, self._extra, self._ground_means.ravel()]),
            **self.kalman.save(prefix + "kalman/"),
        }
        if self._doubt:
            state |= nest(prefix + "doubt", vars(self._doubt))
        if self.smoother.lag:
            state |= nest(prefix + "smoother", self.smoother.save())
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        self.theta, self._covariance = state["theta"].copy(), state["covariance"].copy()
        scalars, self._extra, means = np.split(state["running"].copy(), [3, 3 + len(self._extra)])
        self.boost, self._fitted, self._refresh_at = scalars[0], bool(scalars[1]), int(scalars[2])
        self._ground_means, self._scale_doubt = (
            means.reshape(2, -1),
            self.model.scale_doubt(self.theta),
        )
        self.unzeroed, self._strikes = state["unzeroed"], state["strikes"]
        self.kalman.restore(self._build(self.theta, self.boost), branch("kalman", state))
        # Copies, since a kernel would be compiled once more for arrays that are read-only.
        doubt = {name: array.copy() for name, array in branch("doubt", state).items()}
        self._doubt = Doubt(**doubt) if doubt else None
        if self.smoother.lag:
            if self.kalman.gain:
                self.smoother.use(self.kalman.space, self.kalman.gain)
            self.smoother.restore(branch("smoother", state))
