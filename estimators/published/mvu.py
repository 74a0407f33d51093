"""Minimum-variance unbiased estimation of loads and motion (Xue, Lin, Luo and Liu, 2017)."""

from estimators.published.options import MvuOptions
from estimators.published.unbiased import Unbiased


class Mvu(Unbiased[MvuOptions]):
    """The unbiased filter on a structure that is taken as given."""

    method = "mvu"
