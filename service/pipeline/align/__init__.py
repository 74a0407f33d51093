"""From packets as gateways send them to frames on one even grid of time."""

from service.pipeline.align.aligner import Aligner, Segment, joined

__all__ = ["Aligner", "Segment", "joined"]
