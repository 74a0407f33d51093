"""Loss of stiffness, from the tracked modes: learn what is normal, detect, then locate."""

from estimators.damage.results import Comparison, Evidence, Loss

__all__ = ["Comparison", "Evidence", "Loss"]
