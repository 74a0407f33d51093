"""The loops behind `Prediction`. They finish one bin at a time, so their work stays in the cache.

Inside, arrays are (rows, the bin's nodes, 2 channels). A row is the channels' response to one
cause, real parts before imaginary ones, so that every product is of real matrices. Responses are
displacements: the ω⁴ that makes them accelerations goes with the levels of the causes.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled


class Modes(NamedTuple):
    edges: Array  # bin b has the nodes from edges[b] up to edges[b + 1]
    omega: Array  # (nodes,)
    squares: Array  # (modes,), of the natural frequencies
    rates: Array  # (modes,), the damping matrix's diagonal
    coupled: Array  # (nodes, n, n), the inverse impedance of the modes that damping couples
    seen: Array  # (modes + 1, channels): what each reads of the modes, and of the ground itself


class Causes(NamedTuple):
    """Each loaded floor, the ground, the pattern's slope by tilt, and the pattern."""

    forces: Array  # (causes, modes)
    level: Array  # (nodes,), of the load, times the node's weight
    ground: Array  # (nodes,), likewise
    exponents: Array  # from here on, as in `Chain`
    links: Array
    pattern: Array
    common: Array
    extra: Array


class Changes(NamedTuple):
    """Twice the changes of `Sensitivity`, and of the causes' strengths."""

    members: Array  # (members, modes)
    stiffness: Array
    damping: Array
    spread: Array  # (matrices, modes, modes)
    forces: Array  # (modes, loaded floors + 1), by the causes that are real
    mix: Array  # (slopes, causes), from the profile on; no rows if only members are wanted


@compiled
def predict(modes: Modes, causes: Causes, seen: Array, load: Array, ground: Array) -> None:
    """Fill the last two with packed spectra. `ground` may have no bins."""
    floors = len(causes.pattern)
    for b in range(len(load)):
        _, by_cause, cross = _excite(modes, causes, b, seen)
        _put_products(by_cause[:floors], cross, load[b : b + 1])
        if len(ground):
            _put_products(by_cause[floors : floors + 1], cross[floors:], ground[b : b + 1])


@compiled
def differentiate(
    modes: Modes, causes: Causes, changes: Changes, first: int, columns: Array, slopes: Array
) -> None:
    """Fill the slopes by structure and by load, from bin `first` on, whitened by `columns`."""
    members, (rows, count) = len(changes.members), slopes.shape[1:3]
    by_strength = np.empty((len(causes.forces), count, count))
    for at in range(len(slopes)):
        b, out = first + at, slopes[at]
        by_mode, by_cause, cross = _excite(modes, causes, b, _apply(modes.seen, columns[at]))
        motion = _respond(modes, b, _apply(changes.forces, cross[:-2]), -1.0)
        left, omega = _apply(changes.members, by_mode), modes.omega[modes.edges[b] :]
        _scale(left, changes.stiffness, changes.damping, omega)
        _put_products(left, _apply(changes.members, motion), out[:members])
        if not len(changes.mix):
            continue
        _scale(by_mode, np.zeros(len(by_mode)), np.ones(len(by_mode)), omega)
        for s in range(len(changes.spread)):
            drag = _apply(changes.spread[s], motion)
            _put_products(by_mode, drag, out[members + s : members + s + 1])
        _put_products(by_cause, cross, by_strength)
        _multiply(changes.mix, by_strength, out[rows - len(changes.mix) :])
        _fade(causes, b, modes.edges[b], by_cause, cross)
        _put_products(by_cause[1:-3], cross[1:], out[rows - 3 : rows - 2])


@compiled
def differentiate_sensors(
    columns: Array, signal: Array, noise: Array, mismatch: Array, first: int, slopes: Array
) -> None:
    """From row `first` on, fill the slopes by each gain, by each noise, and by mismatch."""
    count = noise.shape[1]
    shape, split = (count, 1, 2 * count), np.empty((2 * count, count))
    by_gain, by_noise, by_mismatch = np.empty(shape), np.empty(shape), np.empty(shape)
    for b in range(len(slopes)):
        out, column = slopes[b, first:], columns[b]
        for i in range(count):
            for j in range(count):
                split[i, j] = signal[b, j, i] + signal[b, i, j]
                split[count + i, j] = signal[b, j, i] - signal[b, i, j]
        parts = _apply(split, column)  # of twice the transposed spectra: real, then imaginary
        for i in range(count):
            for j in range(count):
                k = count + j
                by_gain[i, 0, j] = parts[i, 0, j] - parts[count + i, 0, k]
                by_gain[i, 0, k] = parts[i, 0, k] + parts[count + i, 0, j]
            for j in range(2 * count):
                by_noise[i, 0, j] = noise[b, i] * column[i, 0, j]
                by_mismatch[i, 0, j] = mismatch[b, i] * column[i, 0, j]
        _put_products(column, by_gain, out[:count])
        _put_products(column, by_noise, out[count : 2 * count])
        _put_products(column, by_mismatch, out[2 * count : 2 * count + 1])


@compiled
def _excite(modes: Modes, causes: Causes, b: int, seen: Array) -> tuple[Array, Array, Array]:
    """The responses by mode and by cause, and the channels' cross-spectra with the causes.

    Coherence is a product of links from floor to floor, so it applies in a sweep up and one down.
    """
    by_mode = _respond(modes, b, seen, 1.0)
    by_cause = _apply(causes.forces, by_mode)
    floors, (_, nodes, width) = len(causes.pattern), by_mode.shape
    cross, carried = np.empty((floors + 3, nodes, width)), np.empty(width)
    for n in range(nodes):
        q = modes.edges[b] + n
        level, ground, direct = causes.level[q], causes.ground[q], -1 / modes.omega[q] ** 2
        extra, common = level * causes.extra[b], level * causes.common[b]
        for j in range(width):
            by_cause[floors, n, j] += direct * seen[-1, 0, j]
            cross[floors, n, j] = ground * by_cause[floors, n, j]
            cross[floors + 1, n, j] = extra * by_cause[floors + 2, n, j]
            cross[floors + 2, n, j] = common * by_cause[floors + 2, n, j]
            carried[j] = 0
        for i in range(floors):
            link = causes.links[b, i] if i < floors - 1 else 0.0
            for j in range(width):
                total = carried[j] + level * by_cause[i, n, j]
                cross[i, n, j], carried[j] = total, link * total
        for i in range(floors - 1, -1, -1):
            link, share = causes.links[b, i - 1] if i else 0.0, extra * causes.pattern[i]
            for j in range(width):
                cross[i, n, j] += carried[j] + share * by_cause[floors + 2, n, j]
                carried[j] = link * (carried[j] + level * by_cause[i, n, j])
    return by_mode, by_cause, cross


@compiled
def _fade(causes: Causes, b: int, first: int, by_cause: Array, cross: Array) -> None:
    """Overwrite `cross` with that of twice the lower triangle of the coherence's slope by decay."""
    _, nodes, width = cross.shape
    for n in range(nodes):
        level, carried = 2 * causes.level[first + n], cross[-1, n]
        for j in range(width):
            carried[j] = cross[0, n, j] = 0
        for i in range(len(causes.pattern) - 1):
            link, exponent = causes.links[b, i], causes.exponents[b, i]
            for j in range(width):
                carried[j] = link * (carried[j] + level * by_cause[i, n, j])
                cross[i + 1, n, j] = link * cross[i, n, j] + exponent * carried[j]


@compiled
def _respond(modes: Modes, b: int, force: Array, sign: float) -> Array:
    """Modal displacement at `sign` times each node's frequency. Nodes may share one force."""
    first, count, coupled = modes.edges[b], force.shape[2] // 2, modes.coupled.shape[1]
    response = np.zeros((len(modes.squares), modes.edges[b + 1] - first, 2 * count))
    for n in range(response.shape[1]):
        omega, source = modes.omega[first + n], n if force.shape[1] > 1 else 0
        for m in range(len(response)):
            x, y = modes.squares[m] - omega * omega, omega * modes.rates[m]
            x, y = x / (x * x + y * y), -sign * y / (x * x + y * y)
            for k in range(0 if m < coupled else m, max(coupled, m + 1)):
                if m < coupled:
                    entry = modes.coupled[first + n, m, k]
                    x, y = entry.real, sign * entry.imag
                for j in range(count):
                    real, imaginary = force[k, source, j], force[k, source, count + j]
                    response[m, n, j] += x * real - y * imaginary
                    response[m, n, count + j] += x * imaginary + y * real
    return response


@compiled
def _scale(rows: Array, stiffness: Array, damping: Array, omega: Array) -> None:
    """Multiply each row by minus its impedance."""
    count = rows.shape[2] // 2
    for t in range(len(rows)):
        for n in range(rows.shape[1]):
            x, y = -stiffness[t], -omega[n] * damping[t]
            for j in range(count):
                real, imaginary = rows[t, n, j], rows[t, n, count + j]
                rows[t, n, j] = x * real - y * imaginary
                rows[t, n, count + j] = x * imaginary + y * real


@compiled
def _apply(matrix: Array, rows: Array) -> Array:
    product = np.empty((len(matrix), rows.shape[1], rows.shape[2]))
    _multiply(matrix, rows, product)
    return product


@compiled
def _multiply(matrix: Array, rows: Array, product: Array) -> None:
    width = rows.shape[1] * rows.shape[2]
    np.dot(matrix, rows.reshape(len(rows), width), product.reshape(len(product), width))


@compiled
def _put_products(left: Array, right: Array, packed: Array) -> None:
    """The Hermitian part of l rᴴ, summed over the nodes and an equal share of the rows for each.

    Packed, l rᴴ is Re l (Re r - Im r)ᵀ + Im l (Re r + Im r)ᵀ.
    """
    share, nodes, count = len(left) // len(packed), left.shape[1], packed.shape[1]
    plain, mixed = np.empty((4 * share * nodes, count)), np.empty((4 * share * nodes, count))
    for row in range(len(packed)):
        for s in range(share):
            for n in range(nodes):
                t, k = row * share + s, 4 * (s * nodes + n)
                for j in range(count):
                    a, c = left[t, n, j], left[t, n, count + j]
                    x, y = right[t, n, j], right[t, n, count + j]
                    plain[k, j], mixed[k, j] = a, (x - y) / 2
                    plain[k + 1, j], mixed[k + 1, j] = c, (x + y) / 2
                    plain[k + 2, j], mixed[k + 2, j] = x, (a - c) / 2
                    plain[k + 3, j], mixed[k + 3, j] = y, (a + c) / 2
        np.dot(plain.T, mixed, packed[row])
