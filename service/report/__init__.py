"""A replay's results as one HTML file that needs no network."""

from service.report.collector import Report

__all__ = ["Report"]
