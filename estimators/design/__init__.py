"""Tools for planning an installation: `review` here, and the modules check, tune and reduce."""

from estimators.design.observability import review

__all__ = ["review"]
