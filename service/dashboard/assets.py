"""Where the dashboard's files are. Reports embed some of the same ones."""

from importlib.metadata import distribution
from pathlib import Path

STATIC = Path(__file__).parent / "static"


def plotly_script() -> Path:
    """The script that the plotly package ships, found without importing the package."""
    return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
