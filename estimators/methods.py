"""Choose a method by its options. A method's code is imported only when it is used."""

from estimators.base import Estimator
from estimators.latent.options import LatentForceOptions
from estimators.spec import Setup

Options = LatentForceOptions


def create_estimator(setup: Setup, options: Options | None = None) -> Estimator:
    """Raises UnsuitableError, naming what is missing, if the method cannot run on this setup."""
    from estimators.latent.estimator import LatentForce

    return LatentForce(setup, options or LatentForceOptions())
