"""Records through the pipeline without a server, and the files that this leaves."""

from service.replay.run import replay

__all__ = ["replay"]
