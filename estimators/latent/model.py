"""One vector of parameters for structure, load and noise, and what is believed of it at first."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg

from estimators.arrays import Array
from estimators.dynamics import derivative_orders, sensor_rows
from estimators.latent.loads import Coherence, LoadModel
from estimators.latent.structure import FIXED, StructureModel
from estimators.spec import Setup

_LEAST_PERIODS = 28  # of the first mode in a segment, whose length is a power of two
_LONGEST_SEGMENT = 4096  # samples; faster records are decimated for identification
BAND_TOP = 0.4  # of the sample rate: anti-alias filters bend the spectrum above it


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Array
    covariance: Array


class Model:
    """The slices name the parts of the parameter vector, in order. All are logarithms.

    `noise` is each sensor's variance. `mismatch` is the share of each channel's power that no
    load can explain: calibration, torsion and whatever else the structure leaves out.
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
        self.noise_stated = np.array([sensor.noise is not None for sensor in setup.sensors])
        self.structure = structure = StructureModel(setup)
        self.loads = loads = LoadModel(setup, self.band)

        priors = [
            structure.prior if identify else FIXED * np.eye(structure.size),
            np.diag(np.where(self.noise_stated, 0.7, 12.0) ** 2),
            np.array([[4.0**2]]),
            loads.profile.prior,
            np.array([[0.7**2]]),
            loads.level.prior,
            loads.decay.prior,
            loads.unison.prior,
            loads.ground.prior,
        ]
        ends = list(accumulate(map(len, priors), initial=0))
        parts = [slice(*pair) for pair in pairwise(ends)]
        self.structural, self.noise, self.mismatch, self.profile, self.tilt = parts[:5]
        self.level, self.decay, self.unison, self.ground = parts[5:]
        self.springs = slice(0, structure.springs)
        self.size = ends[-1]

        mean = np.zeros(self.size)
        mean[self.noise] = 2 * np.log(self._first_noise())
        mean[self.mismatch] = 2 * np.log(1e-3)
        self.prior = Gaussian(mean, scipy.linalg.block_diag(*priors))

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

    def level_at(self, theta: Array, frequencies: Array) -> Array:
        factor = self.loads.level_factor(theta[self.level], frequencies)
        level: Array = self.loads.typical_level(frequencies) * factor
        return level
