"""One vector of parameters for structure, load and noise, and its prior."""

import math
import pickle
from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg

from estimators.arrays import Array
from estimators.dynamics import derivative_orders
from estimators.geometry import sensor_axes, sensor_rows
from estimators.latent.model.calibration import Calibration
from estimators.latent.model.curves import Curve
from estimators.latent.model.gaussian import FIXED, Gaussian
from estimators.latent.model.loads import Chain, Coherence, LoadModel
from estimators.latent.model.noise import GeophoneNoise
from estimators.latent.model.structure import StructureModel
from estimators.spec import Setup

_LEAST_PERIODS = 28  # of the first mode in a segment, whose length is a power of two
_LONGEST_SEGMENT = 4096  # samples; faster records are decimated for identification
BAND_TOP = 0.4  # of the sample rate: anti-alias filters bend the spectrum above it
LEAST_TO_CHECK_ZEROS = 3  # sensors of displacement or drift
AT_REST = -100.0  # the log power of a ground that does not move
TOLERABLE_ERROR = 0.04  # relative: what a model may miss and still be said to fit
# A satellite receiver's multipath is a first-order process. Its size is learned, starting from
# the horizontal accuracy that is usually stated for real-time kinematic positioning.
MULTIPATH_STD, MULTIPATH_SECONDS = 0.008, 30.0  # m, s
_MISMATCH_OCTAVES = np.r_[-2:6, 7]  # the knots of its curve, from the first frequency
_MAIN_MODES = 3  # of each axis
_MOST_REMEMBERED_SIZE = 160  # parameters, whose prior takes 200 kB


class Model:
    """The slices name the parts of the parameter vector, in order. Most are logarithms.

    `scale_factor` is each sensor's calibration, and `noise` its variance. `mismatch` is a curve
    over frequency: the share of each channel's modelled power that comes again as motion of its
    own, from floors that are not rigid and whatever else the structure leaves out. It takes the
    weight off the bands that the model does not cover. Scale factors are held at one, and
    unmeasured ground at rest, until the evidence demands otherwise.
    """

    def __init__(
        self,
        setup: Setup,
        identify: bool = True,
        frequency: float | None = None,
        bends: bool = False,
    ) -> None:
        """`frequency` is the first one, in Hz, which sets every time scale."""
        self.setup, self.identify = setup, identify
        self.frequency = first = frequency or float(setup.dynamics.frequencies[0])
        self.period = setup.sample_rate / first  # in samples
        span = max(512, 1 << int(np.ceil(np.log2(_LEAST_PERIODS * self.period))))
        self.decimation = max(1, span // _LONGEST_SEGMENT)
        self.segment = span // self.decimation
        self.rate = setup.sample_rate / self.decimation  # of the samples that identification sees
        self.band = (first / 12, BAND_TOP * self.rate)

        self.axes = axes = setup.structure.axes
        self.rows = sensor_rows(setup.sensors, setup.structure.floors, axes)
        self.sensor_axes = sensor_axes(setup.sensors, axes)
        self.orders = derivative_orders(setup.sensors)
        self.on_ground = np.array([sensor.floor == 0 for sensor in setup.sensors])
        self.ground_measured = bool(self.on_ground.any())
        # (sensors, 1 or 2): what each reads of the ground's acceleration along x, and y.
        self.ground_rows = self.sensor_axes[:, :2] * (self.orders == 2)[:, None]
        self.static = self.orders == 0
        checked = self.static & (self.static.sum() >= LEAST_TO_CHECK_ZEROS)
        self.with_offsets = np.flatnonzero(checked | ~(self.static | self.on_ground))
        self.receivers = np.flatnonzero(self.static & [s.kind == "gnss" for s in setup.sensors])
        self.noise_stated = np.array([sensor.noise is not None for sensor in setup.sensors])
        self.geophones = GeophoneNoise(setup)
        self.structure = structure = StructureModel(setup, bends)
        self.loads = loads = LoadModel(setup, self.band, first)
        knots = first * 2.0**_MISMATCH_OCTAVES
        self.mismatch_curve = Curve.over(np.log(knots[knots < 2 * self.band[1]]), 4, 0.5, 2, 0.5)

        priors = [
            structure.prior if identify else FIXED * np.eye(structure.size),
            FIXED * np.eye(len(setup.sensors)),
            np.diag(np.where(self.noise_stated, 0.7, 12.0) ** 2),
            loads.profile.prior,
            np.array([[0.7**2]]),
            loads.directions_prior,
            loads.level.prior,
            loads.decay.prior,
            loads.unison.prior,
            loads.ground.prior if self.ground_measured else FIXED * np.eye(len(loads.ground.knots)),
            self.mismatch_curve.prior,
        ]
        ends = list(accumulate(map(len, priors), initial=0))
        parts = [slice(*pair) for pair in pairwise(ends)]
        self.structural, self.scale_factor, self.noise = parts[:3]
        self.profile, self.tilt, self.directions = parts[3:6]
        self.level, self.decay, self.unison, self.ground, self.mismatch = parts[6:]
        # Each sets one value in every bin of a spectrum. They come last.
        self.curves = [
            (self.level, loads.level),
            (self.decay, loads.decay),
            (self.unison, loads.unison),
            (self.ground, loads.ground),
            (self.mismatch, self.mismatch_curve),
        ]
        self.lasting = slice(0, self.scale_factor.stop)  # what does not change with the weather
        self.springs = slice(0, structure.springs)
        self.size = ends[-1]

        mean = np.zeros(self.size)
        mean[self.noise] = 2 * np.log(self._first_noise())
        mean[self.mismatch] = 2 * np.log(1e-3)
        mean[self.ground] = 0 if self.ground_measured else AT_REST
        self.prior = Gaussian(mean, scipy.linalg.block_diag(*priors))

    def __reduce__(self) -> tuple[Callable[[bytes], "Model"], tuple[bytes]]:
        """Pickle only what it is built from, and none of its caches."""
        return _remembered if self.size <= _MOST_REMEMBERED_SIZE else _built, (self._arguments,)

    @cached_property
    def _arguments(self) -> bytes:
        return pickle.dumps((self.setup, self.identify, self.frequency, self.structure.bends))

    def is_vague(self, belief: Gaussian) -> bool:
        """Whether the resonances may be far from where it puts them."""
        return bool(belief.covariance[self.springs, self.springs].mean() > 0.05**2)

    def ground_moves(self, theta: Array) -> bool:
        return bool(theta[self.ground].max() > AT_REST + 1)

    def with_moving_ground(self, prior: Gaussian) -> Gaussian:
        mean, covariance = prior.mean.copy(), prior.covariance.copy()
        mean[self.ground], covariance[self.ground, self.ground] = 0, self.loads.ground.prior
        return Gaussian(mean, covariance)

    def unexplained_share(self, theta: Array) -> float:
        """The share of the motion, rms, that no load explains at the main resonances.

        Each counts as its velocity would under an even load, so the first ones count most.
        """
        main = self.structure.dynamics(theta).frequencies[: _MAIN_MODES * self.axes]
        seen = main[: max(1, np.count_nonzero(main < self.band[1]))]
        weights = seen**-2
        return math.sqrt(self.mismatch_at(theta, seen) @ weights / weights.sum())

    def flaws(self, theta: Array) -> float:
        """The unexplained share, or the modes' departure from the family if that is larger."""
        return max(self.unexplained_share(theta), self.structure.departure(theta))

    def mismatch_at(self, theta: Array, frequencies: Array) -> Array:
        share: Array = np.exp(self.mismatch_curve.at(np.log(frequencies), theta[self.mismatch]))
        return share

    def axes_seen(self, sensors: Array) -> Array:
        """(axes,): along which of them these sensors, a mask, fix a floor's motion."""
        # A load's usual sizes over the inertia are the usual sizes of the motion.
        inertia = np.array([1, 1, self.loads.radius**2])[: self.axes]
        rows = self.sensor_axes[sensors] * self.loads.axis_sizes / inertia
        shares = np.diag(np.linalg.pinv(rows, 1e-3) @ rows)
        seen: Array = (shares > 0) & (shares > min(0.5, shares.max()) - 1e-9)
        return seen

    def sees_sway(self, sensors: Array) -> bool:
        """Whether these sensors, a mask, fix a floor's motion in every horizontal direction."""
        return bool(sensors.any() and (self.axes == 1 or self.axes_seen(sensors)[:2].all()))

    def translate(self, other: "Model", theta: Array) -> Array:
        """The sensors and loads of another model's `theta`, with this one's starting structure."""
        translated = self.prior.mean.copy()
        start, other_start = self.scale_factor.start, other.scale_factor.start
        translated[start : self.level.start] = theta[other_start : other.level.start]
        for (part, curve), (old_part, old_curve) in zip(self.curves, other.curves, strict=True):
            translated[part] = old_curve.at(curve.knots, theta[old_part])
        return translated

    def calibration(self, theta: Array) -> Calibration | None:
        return Calibration.of(theta[self.scale_factor], self.setup.sensors)

    def relative_variance(self, theta: Array) -> float:
        """The relative variance of every estimate that flaws in model and calibration leave."""
        factors = theta[self.scale_factor]
        flaws = self.structure.departure(theta) ** 2
        if calibration := self.calibration(theta):
            flaws, factors = flaws + calibration.variance, factors[calibration.reference]
        flaws += float(np.mean(factors**2)) / len(factors)
        total = float(flaws + max(0, self.unexplained_share(theta) - TOLERABLE_ERROR) ** 2)
        return total if total > 1e-8 else 0.0

    def _first_noise(self) -> Array:
        """As stated, or else 2% of the first mode's motion in the load model's storm."""
        dynamics = self.setup.dynamics
        shapes = dynamics.shapes[:, : self.axes]
        sway = abs(shapes.reshape(dynamics.floors, self.axes, -1)[:, :2]).max()
        reach = np.maximum(abs(self.rows @ shapes).max(axis=1) / sway, 0.3 / dynamics.floors)
        guess = 0.02 * dynamics.levels[-1] / 2000 * reach * dynamics.omega[0] ** self.orders
        return np.array([s.noise or g for s, g in zip(self.setup.sensors, guess, strict=True)])

    def coherence_at(self, theta: Array, frequencies: Array) -> Coherence:
        tilt = theta[self.tilt.start]
        return self.loads.coherence(theta[self.decay], theta[self.unison], tilt, frequencies)

    def chain_at(self, theta: Array, frequencies: Array) -> Chain:
        tilt = theta[self.tilt.start]
        return self.loads.chain(theta[self.decay], theta[self.unison], tilt, frequencies).repeated(
            self.axes
        )

    def level_at(self, theta: Array, frequencies: Array) -> Array:
        factor = self.loads.level_factor(theta[self.level], frequencies)
        level: Array = self.loads.typical_level(frequencies) * factor
        return level


def _built(arguments: bytes) -> Model:
    return Model(*pickle.loads(arguments))


@lru_cache(maxsize=512)
def _remembered(arguments: bytes) -> Model:
    """A process for jobs gets the same ones again and again. Building one is a fifth of a job."""
    return _built(arguments)
