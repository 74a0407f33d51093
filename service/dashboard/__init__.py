"""The dashboard: static files that read everything they show from the public API."""

from service.dashboard.routes import router

__all__ = ["router"]
