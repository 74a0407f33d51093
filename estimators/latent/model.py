"""One vector of parameters for structure, load and noise, and what is believed of it at first."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg

from estimators.arrays import Array
from estimators.dynamics import derivative_orders, sensor_rows
from estimators.latent.definite import inverse
from estimators.latent.loads import Chain, Coherence, LoadModel
from estimators.latent.structure import FIXED, StructureModel
from estimators.spec import Setup

_LEAST_PERIODS = 28  # of the first mode in a segment, whose length is a power of two
_LONGEST_SEGMENT = 4096  # samples; faster records are decimated for identification
BAND_TOP = 0.4  # of the sample rate: anti-alias filters bend the spectrum above it
LEAST_TO_CHECK_ZEROS = 3  # sensors of displacement or drift
AT_REST = -100.0  # the log power of a ground that does not move
TOLERABLE_ERROR = 0.04  # relative: what a model may miss and still be said to fit


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Array
    covariance: Array

    @cached_property
    def saved(self) -> Array:
        """The mean, then the covariance's lower triangle."""
        return np.concatenate([self.mean, self.covariance[np.tri(len(self.mean), dtype=np.bool_)]])

    @classmethod
    def restored(cls, saved: Array, size: int) -> "Gaussian":
        lower = np.zeros((size, size))
        lower[np.tri(size, dtype=np.bool_)] = saved[size:]
        return cls(saved[:size].copy(), lower + np.tril(lower, -1).T)

    @property
    def free(self) -> Array:
        """The parameters that may move."""
        return (self.covariance.diagonal() > 2 * FIXED).nonzero()[0]


@lru_cache(maxsize=1)
def free_precision(prior: Gaussian) -> Array:
    """The inverse covariance of the free parameters, which a fit and its tests share."""
    free = prior.free
    return inverse(prior.covariance[free][:, free])


class Model:
    """The slices name the parts of the parameter vector, in order. All are logarithms.

    `gain` is each sensor's calibration, and `noise` its variance. `mismatch` is the share of each
    channel's power that no load can explain: torsion and whatever else the structure leaves out.
    Gains are held at one, and unmeasured ground at rest, until the evidence demands otherwise.
    """

    def __init__(self, setup: Setup, identify: bool = True) -> None:
        self.setup, self.identify = setup, identify
        first = setup.dynamics.frequencies[0]
        self.period = setup.sample_rate / first  # in samples
        span = max(512, 1 << int(np.ceil(np.log2(_LEAST_PERIODS * self.period))))
        self.decimation = max(1, span // _LONGEST_SEGMENT)
        self.segment = span // self.decimation
        self.rate = setup.sample_rate / self.decimation  # of the samples that identification sees
        self.band = (first / 12, BAND_TOP * self.rate)

        self.rows = sensor_rows(setup.sensors, setup.structure.floors)
        self.orders = derivative_orders(setup.sensors)
        self.on_ground = np.array([sensor.floor == 0 for sensor in setup.sensors])
        self.ground_measured = bool(self.on_ground.any())
        self.static = self.orders == 0
        checked = self.static & (self.static.sum() >= LEAST_TO_CHECK_ZEROS)
        self.with_offsets = np.flatnonzero(checked | ~(self.static | self.on_ground))
        self.noise_stated = np.array([sensor.noise is not None for sensor in setup.sensors])
        self.structure = structure = StructureModel(setup)
        self.loads = loads = LoadModel(setup, self.band)

        priors = [
            structure.prior if identify else FIXED * np.eye(structure.size),
            FIXED * np.eye(len(setup.sensors)),
            np.diag(np.where(self.noise_stated, 0.7, 12.0) ** 2),
            np.array([[4.0**2]]),
            loads.profile.prior,
            np.array([[0.7**2]]),
            loads.level.prior,
            loads.decay.prior,
            loads.unison.prior,
            loads.ground.prior if self.ground_measured else FIXED * np.eye(len(loads.ground.knots)),
        ]
        ends = list(accumulate(map(len, priors), initial=0))
        parts = [slice(*pair) for pair in pairwise(ends)]
        self.structural, self.gain, self.noise, self.mismatch, self.profile = parts[:5]
        self.tilt, self.level, self.decay, self.unison, self.ground = parts[5:]
        self.lasting = slice(0, self.gain.stop)  # what does not change with the weather
        self.springs = slice(0, structure.springs)
        self.size = ends[-1]

        mean = np.zeros(self.size)
        mean[self.noise] = 2 * np.log(self._first_noise())
        mean[self.mismatch] = 2 * np.log(1e-3)
        mean[self.ground] = 0 if self.ground_measured else AT_REST
        self.prior = Gaussian(mean, scipy.linalg.block_diag(*priors))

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
        """The share of the motion, rms, that no load explains."""
        return float(np.exp(theta[self.mismatch.start] / 2))

    def scale_doubt(self, theta: Array) -> float:
        """The relative variance of every estimate that flaws in model and calibration leave."""
        gains = theta[self.gain]
        flaws = self.structure.departure(theta) ** 2 + np.mean(gains**2) / len(gains)
        total = float(flaws + max(0, self.unexplained_share(theta) - TOLERABLE_ERROR) ** 2)
        return total if total > 1e-8 else 0.0

    def _first_noise(self) -> Array:
        """As stated, or else 2% of the first mode's motion in the load model's storm."""
        dynamics = self.setup.dynamics
        shape = dynamics.shapes[:, 0] / abs(dynamics.shapes[:, 0]).max()
        reach = np.maximum(abs(self.rows @ shape), 0.3 / dynamics.floors)
        guess = 0.02 * dynamics.levels[-1] / 2000 * reach * dynamics.omega[0] ** self.orders
        return np.array([s.noise or g for s, g in zip(self.setup.sensors, guess, strict=True)])

    def coherence_at(self, theta: Array, frequencies: Array) -> Coherence:
        tilt = theta[self.tilt.start]
        return self.loads.coherence(theta[self.decay], theta[self.unison], tilt, frequencies)

    def chain_at(self, theta: Array, frequencies: Array) -> Chain:
        tilt = theta[self.tilt.start]
        return self.loads.chain(theta[self.decay], theta[self.unison], tilt, frequencies)

    def level_at(self, theta: Array, frequencies: Array) -> Array:
        factor = self.loads.level_factor(theta[self.level], frequencies)
        level: Array = self.loads.typical_level(frequencies) * factor
        return level
