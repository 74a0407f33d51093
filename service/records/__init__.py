"""Records as people and loggers save them, read as packets. See docs/records.md."""

from service.records.reader import read_packets
from service.records.tracks import RecordError

__all__ = ["RecordError", "read_packets"]
