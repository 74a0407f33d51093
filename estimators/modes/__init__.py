"""Operational modal analysis: modes and harmonics read from the samples, with no model."""

from estimators.modes.results import Mode, Modes, Sighting, Stabilisation

__all__ = ["Mode", "Modes", "Sighting", "Stabilisation"]
