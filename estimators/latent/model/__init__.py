"""Structure, load and sensor noise as functions of one vector of parameters."""

from estimators.latent.model.gaussian import FIXED, Gaussian, free_precision
from estimators.latent.model.parameters import (
    AT_REST,
    BAND_TOP,
    LEAST_TO_CHECK_ZEROS,
    MULTIPATH_SECONDS,
    MULTIPATH_STD,
    TOLERABLE_ERROR,
    Model,
)

__all__ = [
    "AT_REST",
    "BAND_TOP",
    "FIXED",
    "LEAST_TO_CHECK_ZEROS",
    "MULTIPATH_SECONDS",
    "MULTIPATH_STD",
    "TOLERABLE_ERROR",
    "Gaussian",
    "Model",
    "free_precision",
]
