"""Operational modal analysis: modes and harmonics read from the samples, with no model."""

from estimators.modes.results import Mode, Modes, Stabilisation

__all__ = ["Mode", "Modes", "Stabilisation"]
