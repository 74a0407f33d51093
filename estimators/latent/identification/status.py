"""The identifier's phases, and what it knows beside its arrays.

SEARCHING --first fits done--> POOLING <--> CHANGED, UNEXPLAINED
    |                           |     ^
    +---the model does not fit--+     | set free, it fits
                v                     |
            FOLLOWING ----------------+          An outline starts here.
"""

from dataclasses import dataclass
from enum import StrEnum


class Phase(StrEnum):
    SEARCHING = "searching"  # all the samples so far are fitted afresh, from the description
    POOLING = "pooling"  # segments refine the posterior, and are tested for a change
    CHANGED = "changed"  # a stiffness has jumped; segments that may straddle that are not kept
    UNEXPLAINED = "unexplained"  # neither load nor damage explains the motion; nothing is learned
    FOLLOWING = "following"  # the tracked modes give the structure, and the spectra only the rest


@dataclass
class Status:
    phase: Phase
    steps: int = 0  # in this phase: segments, or while FOLLOWING fits
    streak: int = 0  # segments in a row that were like those before them
    failures: int = 0  # recent fits in which the model did not fit, less those in which it did
    misfit: float = 1.0
    excited: bool = False  # by the latest evidence
    informed: bool = False  # by any evidence
    confirmed: bool = False  # the model has fitted at some time
    starved: bool = False  # the latest samples were of no use
    seconds: float = 0.0  # since the prior was formed
