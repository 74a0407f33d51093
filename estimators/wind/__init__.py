"""The mean and the slow gusts of a wind load, from an anemometer or tiltmeters."""

from estimators.wind.whole_load import WholeLoad

__all__ = ["WholeLoad"]
