"""Settings of the `latent-force` method. None of them is needed."""

from typing import Literal

from pydantic import Field

from estimators.spec import Spec


class LatentForceOptions(Spec):
    method: Literal["latent-force"] = "latent-force"
    lag: float = Field(0, ge=0, le=30, description="Seconds of later samples each estimate uses")
    identify: bool = Field(True, description="Learn stiffness and damping, or keep them as given")
