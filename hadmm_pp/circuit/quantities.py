"""Kernels for the constrained quantities of `Limits`, their magnitudes and their gradients."""

import numpy as np

from hadmm_pp.model.arrays import Bools, Complexes, Floats, Ints, allocating_kernel, kernel

_TIE = 1 + 1e-9  # a branch is judged at its first end, unless the second carries more


@kernel
def _combine(
    form: Complexes, first: Complexes, second: Complexes, out: Complexes, start: int, stop: int
) -> None:
    """`out = form @ (first, second)`, for two nodes' voltages `[conductor, step]`."""
    out[start:stop] = 0.0
    for j in range(len(form)):
        if form[j] != 0:
            weight, voltage = form[j], first[j] if j < len(first) else second[j - len(first)]
            for t in range(np.uint64(start), np.uint64(stop)):
                out[t] += weight * voltage[t]


@kernel
def _factor(reference: complex, exponent: int) -> complex:
    """`|reference| ** exponent / reference`."""
    square = reference.real**2 + reference.imag**2
    scale = 1.0 if exponent == 2 else 1 / np.sqrt(square) if exponent == 1 else 1 / square
    return complex(reference.real * scale, -reference.imag * scale)


@allocating_kernel
def evaluate(
    first: int,
    last: int,
    rows: tuple[Ints, Complexes, Ints],
    voltage: Complexes,
    quantity: Complexes,
    second_end: Bools,
) -> None:
    """Fill `quantity[row, step]`, which starts at zero, and mark where the second end gives it."""
    (nodes, form, exponent), steps = rows, quantity.shape[1]
    z, r = np.empty(steps, np.complex128), np.empty(steps, np.complex128)
    for row in range(first, last):
        one, other, out = voltage[nodes[row, 0]], voltage[nodes[row, 1]], quantity[row]
        for end in range(2):
            if not form[row, end, 1].any():
                continue
            _combine(form[row, end, 0], one, other, z, 0, steps)
            _combine(form[row, end, 1], one, other, r, 0, steps)
            for t in range(steps):
                candidate = z[t] * _factor(r[t], exponent[row])
                size = candidate.real**2 + candidate.imag**2
                if not size < _TIE * (out[t].real ** 2 + out[t].imag ** 2):
                    out[t], second_end[row, t] = candidate, end == 1


@kernel
def _squares(
    form: Complexes, first: Complexes, second: Complexes, z: Complexes, out: Floats
) -> None:
    """`out = |form @ (first, second)|²`, with `z` to work in. The usual forms take one pass."""
    steps, n = range(np.uint64(len(z))), len(first)
    if n == 1:
        a, b = form[0], form[1]
        for t in steps:
            total = a * first[0, t] + b * second[0, t]
            out[t] = total.real**2 + total.imag**2
    elif n == 3 and form[3:].any():
        a, b, c, d, e, f = form[0], form[1], form[2], form[3], form[4], form[5]
        for t in steps:
            total = a * first[0, t] + b * first[1, t] + c * first[2, t]
            total += d * second[0, t] + e * second[1, t] + f * second[2, t]
            out[t] = total.real**2 + total.imag**2
    else:
        _combine(form, first, second, z, 0, len(z))
        for t in steps:
            out[t] = z[t].real ** 2 + z[t].imag ** 2


@allocating_kernel
def magnitudes(
    first: int,
    last: int,
    rows: tuple[Ints, Complexes, Ints],
    unit: Floats,
    voltage: Complexes,
    out: Floats,
) -> None:
    """`out[row, step]`: the magnitudes of what `evaluate` gives, in each row's `unit`.

    Those are `|z| |r| ** (exponent - 1)`, so most rows need no `r`.
    """
    (nodes, form, exponent), steps = rows, range(np.uint64(out.shape[1]))
    z, squares = np.empty(out.shape[1], np.complex128), np.empty((3, out.shape[1]))
    largest, size, reference = squares[0], squares[1], squares[2]
    for row in range(first, last):
        one, other = voltage[nodes[row, 0]], voltage[nodes[row, 1]]
        largest.fill(0.0)
        for end in range(2):
            if not form[row, end, 0].any():
                continue
            _squares(form[row, end, 0], one, other, z, size)
            if exponent[row] != 1:
                _squares(form[row, end, 1], one, other, z, reference)
                for t in steps:
                    size[t] *= reference[t] if exponent[row] == 2 else 1 / reference[t]
            for t in steps:
                keeps = (largest[t] > size[t]) | np.isnan(largest[t])
                largest[t] = largest[t] if keeps else size[t]
        scale = 1 / unit[row]
        for t in steps:
            out[row, t] = np.sqrt(largest[t]) * scale


@kernel
def gradient(
    form: Complexes,
    exponent: int,
    state: tuple[Complexes, Bools, Complexes, Complexes],
    scratch: Complexes,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """One row's derivatives by `x = dV / V`, whose parts are a magnitude's share and an angle.

        d quantity = dz |r| ** exponent / r + quantity (exponent real(dr / r) - dr / r)

    `state` is the row's `quantity` and `second_end`, and its two nodes' voltages. `out` is
    `[node, real or imaginary part of the derivative, entry of x, step]`.
    """
    quantity, second_end, one, other = state
    for end in range(2):
        _combine(form[end, 1], one, other, scratch[end], start, stop)
    factor, inverse = scratch[0], scratch[1]
    for t in range(np.uint64(start), np.uint64(stop)):
        r = inverse[t] if second_end[t] else factor[t]
        factor[t], inverse[t] = _factor(r, exponent), _factor(r, 0)
    n = len(one)
    for j in range(2 * n):
        voltage, by_x, k = (one if j < n else other)[j % n], out[j // n], j % n
        z0, r0, z1, r1 = form[0, 0, j], form[0, 1, j], form[1, 0, j], form[1, 1, j]
        if z0 == 0 and r0 == 0 and z1 == 0 and r1 == 0:
            for t in range(np.uint64(start), np.uint64(stop)):
                by_x[0, k, t] = by_x[1, k, t] = by_x[0, n + k, t] = by_x[1, n + k, t] = 0.0
        elif r0 == 0 and r1 == 0:
            for t in range(np.uint64(start), np.uint64(stop)):
                dz = (z1 if second_end[t] else z0) * voltage[t] * factor[t]
                by_x[0, k, t], by_x[1, k, t] = dz.real, dz.imag
                by_x[0, n + k, t], by_x[1, n + k, t] = -dz.imag, dz.real
        else:
            for t in range(np.uint64(start), np.uint64(stop)):
                dz = (z1 if second_end[t] else z0) * voltage[t] * factor[t]
                dr = (r1 if second_end[t] else r0) * voltage[t] * inverse[t]
                q, grows, turns = quantity[t], exponent * dr.real, exponent * dr.imag
                common = dz - q * dr
                by_x[0, k, t], by_x[1, k, t] = (
                    common.real + q.real * grows,
                    common.imag + q.imag * grows,
                )
                by_x[0, n + k, t] = -common.imag - q.real * turns
                by_x[1, n + k, t] = common.real - q.imag * turns


@allocating_kernel
def gradients(
    first: int,
    last: int,
    rows: tuple[Ints, Complexes, Ints],
    state: tuple[Complexes, Bools, Complexes],
    out: Floats,
) -> None:
    """`gradient` of many rows, into `out[row]`. `state` ends with the voltages of all nodes."""
    (nodes, form, exponent), (quantity, second_end, voltage) = rows, state
    steps = quantity.shape[1]
    scratch = np.empty((2, steps), np.complex128)
    for row in range(first, last):
        at_row = (quantity[row], second_end[row], voltage[nodes[row, 0]], voltage[nodes[row, 1]])
        gradient(form[row], exponent[row], at_row, scratch, out[row], 0, steps)
