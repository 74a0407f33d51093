"""The plots of a tuning."""

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from estimators.design.tune import Tuning

_LINE, _CHOSEN = "#2563a8", "#c2410c"


def tuning_figure(tuning: Tuning) -> go.Figure:
    """The L-curve with its corner, and the modes' energies with the share that they must reach."""
    found, options = tuning.choices, tuning.options
    figure = make_subplots(cols=2, subplot_titles=("L-curve", "Energy by orthogonal mode"))
    curve = go.Scatter(
        x=found.error_norms,
        y=found.load_norms,
        mode="lines+markers",
        line_color=_LINE,
        text=[f"noise factor {factor:.2g}" for factor in found.factors],
        hoverinfo="text",
    )
    figure.add_trace(curve, row=1, col=1)
    if tuning.corner is not None:
        corner = go.Scatter(
            x=[found.error_norms[tuning.corner]],
            y=[found.load_norms[tuning.corner]],
            mode="markers+text",
            marker={"symbol": "diamond", "size": 14, "color": _CHOSEN},
            text=[f"corner: {options.noise_factor:g}"],
            textposition="top right",
        )
        figure.add_trace(corner, row=1, col=1)
    numbers = np.arange(1, len(found.energies) + 1)
    hatching = ["" if number <= (options.modes or 0) else "/" for number in numbers]
    bars = go.Bar(
        x=numbers, y=100 * found.energies, marker={"color": _LINE, "pattern_shape": hatching}
    )
    total = go.Scatter(x=numbers, y=100 * np.cumsum(found.energies), line_color=_CHOSEN)
    figure.add_traces([bars.update(name="share"), total.update(name="running total")], 1, 2)
    label = {
        "annotation_text": f"{100 * options.energy:.4g}%",
        "annotation_position": "bottom left",
    }
    figure.add_hline(100 * options.energy, row=1, col=2, line_dash="dot", **label)
    figure.update_xaxes(title="Misfit of the modal responses, rms", type="log", col=1)
    figure.update_yaxes(title="Modal loads about their mean, rms", type="log", col=1)
    figure.update_xaxes(title="Mode (hatched: not needed)", dtick=1, col=2)
    figure.update_yaxes(title="Share and running total, %", col=2)
    title = f"modal-kalman, {options.feedback} feedback: {options.modes} of {len(numbers)} modes"
    return figure.update_layout(title=title, template="plotly_white", showlegend=False)
