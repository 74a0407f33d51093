"""The drift ratios at which Hazus puts the thresholds of structural damage.

FEMA's Hazus Earthquake Model Technical Manual 5.1, as tabulated in the NHERI SimCenter's Damage
and Loss Model Library 3.2. docs/events.md says how they were checked.
"""

import re

Limits = tuple[float, float, float, float]  # slight, moderate, extensive, complete

CODES = ("high", "moderate", "low", "pre")
DISPERSION = 0.4  # the log std of each threshold

# Low-rise buildings, in thousandths, for each of CODES.
_WOOD = (4, 12, 40, 100), (4, 9.9, 30.6, 75), (4, 9.9, 30.6, 75), (3.2, 7.9, 24.5, 60)
_STEEL_FRAME = (6, 12, 30, 80), (6, 10.4, 23.5, 60), (6, 9.6, 20.3, 50), (4.8, 7.6, 16.2, 40)
_FRAME = (5, 10, 30, 80), (5, 8.7, 23.3, 60), (5, 8, 20, 50), (4, 6.4, 16, 40)
_WALL = (4, 10, 30, 80), (4, 8.4, 23.2, 60), (4, 7.6, 19.7, 50), (3.2, 6.1, 15.8, 40)
_OTHER = (4, 8, 24, 70), (4, 6.9, 18.7, 52.5), (4, 6.4, 16.1, 43.8), (3.2, 5.1, 12.8, 35)
_UNREINFORCED = None, None, (3, 6, 15, 35), (2.4, 4.8, 12, 28)
_MOBILE = (4, 8, 24, 70), (4, 8, 24, 70), (4, 8, 24, 70), (3.2, 6.4, 19.2, 56)

# Each type's thresholds, and the storeys from which it is mid-rise and high-rise.
_TYPES: dict[str, tuple[tuple[tuple[float, ...] | None, ...], tuple[int, ...]]] = {
    "W1": (_WOOD, ()),
    "W2": (_WOOD, ()),
    "S1": (_STEEL_FRAME, (4, 8)),
    "S2": (_FRAME, (4, 8)),
    "S3": (_OTHER, ()),
    "S4": (_OTHER, (4, 8)),
    "S5": (_UNREINFORCED, (4, 8)),
    "C1": (_FRAME, (4, 8)),
    "C2": (_WALL, (4, 8)),
    "C3": (_UNREINFORCED, (4, 8)),
    "PC1": (_OTHER, ()),
    "PC2": (_OTHER, (4, 8)),
    "RM1": (_OTHER, (4,)),
    "RM2": (_OTHER, (4, 8)),
    "URM": (_UNREINFORCED, (3,)),
    "MH": (_MOBILE, ()),
}
# A taller building's drift is less even, so its average at the same damage is lower.
_BY_HEIGHT = {"L": 1.0, "M": 2 / 3, "H": 1 / 2}


def split(system: str) -> tuple[str, str]:
    """`C1M` gives C1 and M, and `C1` gives C1 and nothing."""
    found = re.fullmatch(rf"({'|'.join(_TYPES)})([LMH]?)", system)
    if found is None:
        raise ValueError(f"{system!r} is not a Hazus building type; use {', '.join(_TYPES)}")
    rises = _TYPES[found[1]][1]
    classes = list(_BY_HEIGHT)[: len(rises) + 1] if rises else []
    if found[2] and found[2] not in classes:
        raise ValueError(f"Hazus has no type {system}; give {found[1]} alone")
    return found[1], found[2]


def thresholds(system: str, code: str, floors: int) -> tuple[str, Limits, Limits]:
    """The type's full name, its low-rise thresholds, and those of its own height class."""
    kind, height = split(system)
    table, rises = _TYPES[kind]
    row = table[CODES.index(code)]
    if row is None:
        raise ValueError(f'Hazus has {kind} only at the code levels "low" and "pre"')
    if rises and not height:
        height = "LMH"[sum(floors >= least for least in rises)]

    def scaled(factor: float) -> Limits:
        slight, moderate, extensive, complete = (round(v * factor / 1000, 6) for v in row)
        return slight, moderate, extensive, complete

    return kind + height, scaled(1), scaled(_BY_HEIGHT[height or "L"])
