"""The poles that stay put as the model's order rises."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.modes.bands import LOW
from estimators.modes.subspace import Realisation

MOST_DAMPING = 0.1  # a broader peak is the load's or the soil's
_EXTRA_ORDERS = (2, 4, 7, 10)  # beyond the states that stand above chance


@dataclass(frozen=True)
class Pole:
    order: int
    value: complex  # s = log λ, in radians a row
    right: Array  # (states,), eigenvector of A, filled up with zeros
    left: Array  # (states,), with left @ right = 1
    future: Array  # (states,), left @ R⁻¹
    shape: Array  # (channels,), complex, of unit length

    @property
    def frequency(self) -> float:
        """Cycles a row."""
        return abs(self.value) / (2 * np.pi)

    @property
    def damping(self) -> float:
        return -self.value.real / abs(self.value)


def poles_of(model: Realisation, order: int, top: float) -> list[Pole]:
    inverse = model.inverse[:order, :order]
    values, right = np.linalg.eig(inverse @ model.shifted[:order, :order])
    logs = np.log(values.astype(complex) + 1e-100)
    size = abs(logs)
    wanted = (logs.imag > 2 * np.pi * LOW) & (size < 2 * np.pi * top)
    wanted &= (-logs.real < 2 * MOST_DAMPING * size) & (logs.real < 0.02 * size)
    if not wanted.any():
        return []
    vectors = np.zeros((3, wanted.sum(), len(model.shifted)), complex)
    left = np.linalg.inv(right)[wanted]
    vectors[:, :, :order] = right.T[wanted], left, left @ inverse
    shapes = vectors[0] @ model.output.T
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-100
    return [
        Pole(order, *each) for each in zip(logs[wanted].tolist(), *vectors, shapes, strict=True)
    ]


def stabilise(model: Realisation, top: float) -> tuple[list[list[Pole]], list[Pole]]:
    """Clusters of stable poles, each with its most central pole first; and all the poles."""
    if model.order < 2:
        return [], []
    base = max(2, min(model.order, len(model.shifted) - _EXTRA_ORDERS[-1]))
    orders = sorted({min(base + extra, len(model.shifted)) for extra in _EXTRA_ORDERS})
    poles = [pole for order in orders for pole in poles_of(model, order, top)]
    if not poles:
        return [], []
    values, shapes = np.array([p.value for p in poles]), np.array([p.shape for p in poles])
    # Two poles are the same if they are within half a half-power width, and of like shape.
    width = np.maximum(-values.real, 0.004 * abs(values))
    distance = abs(values[:, None] - values) / (width[:, None] + width) * 2
    distance += 2 * (1 - abs(shapes.conj() @ shapes.T) ** 2)
    order_of = np.array([pole.order for pole in poles])
    groups = [np.flatnonzero(order_of == order) for order in np.unique(order_of)]
    spread = sum(np.minimum(distance[:, group].min(axis=1), 1) for group in groups)
    free, clusters = np.ones(len(poles), bool), []
    for centre in np.argsort(spread, kind="stable"):
        if not free[centre]:
            continue
        apart = np.where(free, distance[centre], np.inf)
        nearest = [group[apart[group].argmin()] for group in groups]
        members = [member for member in nearest if apart[member] < 0.8 and member != centre]
        if len(members) + 1 > len(orders) / 2:
            free[[centre, *members]] = False
            clusters.append([poles[member] for member in (centre, *members)])
    # Lower orders only complete the diagram.
    lower = sorted({base * part // 6 * 2 for part in (1, 2)} - {0})
    return clusters, poles + [pole for order in lower for pole in poles_of(model, order, top)]
