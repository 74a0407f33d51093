"""Choose a method by its options. A method's code is imported only when it is used."""

from collections.abc import Mapping
from importlib import import_module
from typing import Annotated

from pydantic import Discriminator, Tag

from estimators.base import Estimator
from estimators.horizontal import HorizontalOnly
from estimators.latent.options import LatentForceOptions
from estimators.published.options import (
    KalmanRlsOptions,
    ModalEmvuOptions,
    ModalKalmanOptions,
    MvuOptions,
    ParticleOptions,
)
from estimators.spec import Setup

_CLASSES = {
    "latent-force": ("latent.estimator", "LatentForce"),
    "mvu": ("published.mvu", "Mvu"),
    "modal-emvu": ("published.modal_emvu", "ModalEmvu"),
    "modal-kalman": ("published.modal_kalman", "ModalKalman"),
    "kalman-rls": ("published.kalman_rls", "KalmanRls"),
    "particle": ("published.particle", "Particle"),
}
METHODS = tuple(_CLASSES)


def _method_of(options: object) -> str:
    if isinstance(options, Mapping):
        return str(options.get("method", "latent-force"))
    return str(getattr(options, "method", None))


Options = Annotated[
    Annotated[LatentForceOptions, Tag("latent-force")]
    | Annotated[MvuOptions, Tag("mvu")]
    | Annotated[ModalEmvuOptions, Tag("modal-emvu")]
    | Annotated[ModalKalmanOptions, Tag("modal-kalman")]
    | Annotated[KalmanRlsOptions, Tag("kalman-rls")]
    | Annotated[ParticleOptions, Tag("particle")],
    Discriminator(
        _method_of,
        custom_error_type="unknown_method",
        custom_error_message=f"must be an object whose method is one of {', '.join(METHODS)}",
    ),
]


def create_estimator(setup: Setup, options: Options | None = None) -> Estimator:
    """Raises UnsuitableError, naming what is missing, if the method cannot run on this setup."""
    options = options or LatentForceOptions()
    module, name = _CLASSES[options.method]
    used = setup.horizontal_only()
    estimator: Estimator = getattr(import_module(f"estimators.{module}"), name)(used, options)
    return estimator if used is setup else HorizontalOnly(setup, estimator)
