"""Undoes what the sensors and their clocks did to the motion: responses and constant delays."""

from service.pipeline.correct.corrector import Corrector
from service.pipeline.correct.synchroniser import Synchroniser

__all__ = ["Corrector", "Synchroniser"]
