"""Least squares on a chain of polynomial pieces, and the gain of changing its knots.

A combination of Green's functions is a piecewise polynomial that changes by a multiple of
`_atom` at each knot. Those functions are nearly parallel, so each piece has its own
coefficients instead, in powers of the distance from its first sample. What the samples on one
side say of a piece is a small *factor*, passed along the chain as in a square-root information
filter. So the exact effect of a local change on the whole fit is a local computation.

A factor ``F`` stands for ``F[-1, -1] + sum_i F[i, -1] * |F[i, :s] @ c - F[i, s:-1]|^2``, with
``s = len(F) - 1`` unknowns ``c`` and ``F[:s, :s]`` unit upper triangular. The rest of its last
row is scratch. Piece ``p`` lies between ``edges[p]`` and ``edges[p + 1]``, where ``edges`` holds
-1, the knots, and the number of samples.
"""

from typing import NamedTuple

import numpy as np

from skdiffreg._jit import kernel, vector_kernel
from skdiffreg._typing import Floats, Indices

TIE = 1e-9  # Gains closer than this share of the misfit are equal, and the first one wins.
LATTICE = (128, 48)  # The evenly spaced sites tried when one knot moves, and when two do.
_CANCELLED = 2.0**-46  # A difference this small, against its terms, is rounding.
_PARALLEL = 1e-11  # An atom with this share of its energy outside the span lies in it.

_Atom = tuple[float, float, float, float]


class Samples(NamedTuple):
    """The known samples of signals that share knots, and the form of their pieces."""

    x: Floats
    weights: Floats
    data: Floats  # One column for each signal.
    before: Floats  # The steps to the neighbouring nodes, be they known or not.
    after: Floats
    ends: Floats  # The boundary conditions, as factors at the first and the last sample.
    order: int
    n_terms: int  # The coefficients of a piece; further unknowns tie a period's ends together.
    first_site: int  # Knots lie in range(first_site, stop_site).
    stop_site: int


@kernel
def _place(samples: Samples, edge: int) -> float:
    return samples.x[min(max(edge, 0), len(samples.x) - 1)]


@kernel
def _atom(order: int, at: float, before: float, after: float) -> _Atom:
    """Expand the polynomial that vanishes at the ``order - 1`` nodes round a knot."""
    a, b = at - before, at + after
    if order <= 2:
        return (1.0, 0.0, 0.0, 0.0) if order == 1 else (-at, 1.0, 0.0, 0.0)
    if order == 3:
        return a * at, -a - at, 1.0, 0.0
    return -a * at * b, a * at + (a + at) * b, -a - at - b, 1.0


@kernel
def _absorb(factor: Floats, weight: float) -> None:
    """Add the equation in the scratch row, by Givens rotations without square roots."""
    s, last = factor.shape[0] - 1, factor.shape[1] - 1
    for i in range(s):
        lead = factor[s, i]
        total = factor[i, last] + weight * lead * lead
        if lead != 0 and total > 0:
            kept, taken = factor[i, last] / total, weight * lead / total
            weight *= kept
            factor[i, i], factor[i, last] = 1.0, total
            for j in range(i + 1, last):
                entry = factor[s, j]
                rest = entry - lead * factor[i, j]
                # Left in a boundary condition, rounding would act as a further condition.
                factor[s, j] = rest if abs(rest) > _CANCELLED * abs(entry) else 0.0
                factor[i, j] = kept * factor[i, j] + taken * entry
    for j in range(s, last):
        factor[s, last] += weight * factor[s, j] ** 2


@kernel
def _pour(target: Floats, source: Floats, n_terms: int, shift: float, jump: int) -> None:
    """Add ``source``, whose origin lies ``shift`` further right, to ``target``.

    If ``jump`` is not 0, ``source`` sees the piece plus a polynomial in the unknowns from there.
    """
    s, t = len(source) - 1, len(target) - 1
    for i in range(s):
        if source[i, -1] > 0:
            for j in range(t):
                target[t, j] = source[i, j] if j < s else 0.0
            for j in range(source.shape[1] - s - 1):
                target[t, t + j] = source[i, s + j]
            for j in range((t - s) // 2 if jump else 0):
                target[t, jump + j] = source[i, j]
            for done in range(n_terms - 1):
                for j in range(n_terms - 1, done, -1):
                    target[t, j] += shift * target[t, j - 1]
            _absorb(target, source[i, -1])
    target[-1, -1] += source[-1, -1]


@kernel
def _fit_piece(samples: Samples, low: int, high: int, out: Floats) -> None:
    x, data, s = samples.x, samples.data, len(out) - 1
    origin = _place(samples, low)
    out.fill(0.0)
    for i in range(max(low, 0), high):
        power = 1.0
        for j in range(s):
            out[s, j] = power if j < samples.n_terms else 0.0
            power *= x[i] - origin
        for j in range(data.shape[1]):
            out[s, s + j] = data[i, j]
        _absorb(out, samples.weights[i])


@kernel
def _cross(
    samples: Samples, outer: Floats, far: int, inner: Floats, knot: int, out: Floats
) -> None:
    """Carry ``outer`` from the edge ``far`` over a piece, and eliminate the jump at ``knot``."""
    s, n_terms, at = len(out) - 1, samples.n_terms, samples.x[knot]
    near, freed = np.zeros(out.shape), np.zeros((s + 2, out.shape[1] + 1))
    _pour(near, outer, n_terms, _place(samples, far) - at, np.intp(0))
    _pour(near, inner, n_terms, _place(samples, min(far, knot)) - at, np.intp(0))
    atom = _atom(samples.order, 0.0, samples.before[knot], samples.after[knot])
    for i in range(s):
        freed[-1, 0] = 0.0
        for j in range(samples.order):
            freed[-1, 0] += atom[j] * near[i, j]
        for j in range(out.shape[1] - 1):
            freed[-1, j + 1] = near[i, j]
        _absorb(freed, near[i, -1])
    for i in range(s + 1):
        for j in range(out.shape[1]):
            out[i, j] = freed[i + 1, j + 1]
    out[-1, -1] += near[-1, -1]


@kernel
def _join(
    samples: Samples, left: Floats, inner: Floats, right: Floats, span: float, n_jumps: int
) -> Floats:
    """Return the whole problem as one piece sees it, with ``n_jumps`` unknowns at each end."""
    s = len(inner) - 1
    joint = np.zeros((s + 1 + 2 * n_jumps, inner.shape[1] + 2 * n_jumps))
    _pour(joint, left, samples.n_terms, 0.0, s)
    _pour(joint, inner, samples.n_terms, 0.0, np.intp(0))
    _pour(joint, right, samples.n_terms, span, s + n_jumps)
    return joint


@kernel
def _solve(joint: Floats, s: int, signal: int, out: Floats) -> None:
    for i in range(s - 1, -1, -1):
        out[i] = joint[i, len(joint) - 1 + signal]
        for j in range(i + 1, s):
            out[i] -= joint[i, j] * out[j]


@kernel
def _halves(samples: Samples, low: int, high: int, sites: Indices) -> tuple:
    """Plan a walk from each end of a piece to its middle: origin, sample, step, and sites.

    Up to the span, an atom may be kept on either side of its knot. The shorter one cancels less.
    """
    start, end, middle = _place(samples, low), _place(samples, high), 0
    while middle < len(sites) and 2 * samples.x[sites[middle]] < start + end:
        middle += 1
    return (start, max(low, 0), 1, 0, middle), (end, high - 1, -1, len(sites) - 1, middle - 1)


@vector_kernel
def _correlate(samples: Samples, joint: Floats, low: int, high: int, sites: Indices) -> Floats:
    """Return the product of each site's atom with each residual, from running moments."""
    x, weights, data, order = samples.x, samples.weights, samples.data, samples.order
    t, s, start = len(joint) - 1, samples.ends.shape[1] - 1, _place(samples, low)
    products, fit = np.zeros((len(sites), data.shape[1])), np.zeros(s + 5)
    for origin, first, step, begin, stop in _halves(samples, low, high, sites):
        for signal in range(data.shape[1]):
            _solve(joint, s, signal, fit)
            c0, c1, c2, c3, c4 = fit[0], fit[1], fit[2], fit[3], fit[4]
            if samples.n_terms < 4:
                c2, c3, c4 = c2 if samples.n_terms == 3 else 0.0, 0.0, 0.0
            c4 = c4 if samples.n_terms == 5 else 0.0
            for j in range(order):  # The moments of the residual beyond this end.
                fit[s + j] = 0.0
                for i in range(s, t):
                    column = s + j + (order if step < 0 else 0)
                    fit[s + j] += joint[i, -1] * joint[i, column] * joint[i, t + signal]
            m0, m1, m2, m3, i = fit[s], fit[s + 1], fit[s + 2], fit[s + 3], first
            c1 = c1 if order > 1 else 0.0
            for c in range(begin, stop, step):
                site = sites[c]
                while i != site + min(step, 0):
                    y, z = x[i] - start, x[i] - origin
                    r = weights[i] * (
                        data[i, signal] - c0 - y * (c1 + y * (c2 + y * (c3 + y * c4)))
                    )
                    m0, m1, m2, m3, i = m0 + r, m1 + r * z, m2 + r * z**2, m3 + r * z**3, i + step
                v = _atom(order, x[site] - origin, samples.before[site], samples.after[site])
                products[c, signal] = v[0] * m0 + v[1] * m1 + v[2] * m2 + v[3] * m3
    return products


@vector_kernel
def _project(
    samples: Samples, joint: Floats, low: int, high: int, sites: Indices, table: Floats
) -> Floats:
    """Return the energy of each site's atom outside the span, or infinity if it has none.

    Given a row for each site, ``table[0, c] @ table[1, d]`` becomes the product of those parts
    of two atoms, ``c <= d``. With ``v`` an atom's coefficients, ``b`` its moments in the piece,
    ``g = U v`` and ``U' z = b``, the energy is ``v'b``, plus ``D g^2`` for each jump, minus
    ``z (2 g + z / D)`` for each other unknown.
    """
    x, order, n_terms = samples.x, samples.order, samples.n_terms
    t, s, start = len(joint) - 1, samples.ends.shape[1] - 1, _place(samples, low)
    energies, moments, z = np.zeros(len(sites)), np.zeros(8), np.zeros(s)
    for origin, i, step, begin, stop in _halves(samples, low, high, sites):
        moments.fill(0.0)
        jump = s if step > 0 else s + order
        for c in range(begin, stop, step):
            site, row = sites[c], min(c, table.shape[1] - 1)
            while i != site + min(step, 0):
                term, distance, i = samples.weights[i], x[i] - origin, i + step
                for j in range(8):
                    moments[j] += term
                    term *= distance
            v = _atom(order, x[site] - origin, samples.before[site], samples.after[site])
            for j in range(s):
                z[j] = 0.0
                for k in range(4 if j < n_terms else 0):
                    z[j] += v[k] * moments[j + k]
            for j in range(order):
                inside, outside = (z[j], v[j]) if step > 0 else (v[j], z[j])
                table[0, row, t + j] = table[0, row, t + order + j] = 0.0
                table[1, row, t + j] = table[1, row, t + order + j] = 0.0
                table[0, row, t + jump - s + j], table[1, row, t + jump - s + j] = inside, outside
            for done in range(n_terms - 1):
                for j in range(n_terms - 1, done, -1):
                    z[j] += (origin - start) * z[j - 1]
            for j in range(t):
                g = 0.0
                for k in range(order):
                    g += joint[j, jump + k] * v[k]
                table[0, row, j], table[1, row, j] = joint[j, -1] * g, g
                if j < s:
                    for k in range(j):
                        z[j] -= joint[k, j] * z[k]
                    g += 0.5 * z[j] / joint[j, -1]
                    table[0, row, j], table[1, row, j] = -z[j], g
                    table[0, row, t + 2 * order + j], table[1, row, t + 2 * order + j] = -g, z[j]
            energy = size = 0.0
            for j in range(table.shape[2]):
                energy += table[0, row, j] * table[1, row, j]
                size += abs(table[0, row, j] * table[1, row, j])
            energies[c] = energy if energy > _PARALLEL * size else np.inf
    return energies


@kernel
def _lattice(samples: Samples, edges: Indices) -> Indices:
    """List sites between the outer ``edges``: evenly spaced, and closer near the inner ones."""
    site, stop = max(edges[0] + 1, samples.first_site), min(edges[-1], samples.stop_site)
    stride = 1 + (stop - site - 1) // LATTICE[1 if len(edges) == 4 else 0]
    sites, count = np.zeros(max(0, min(stop - site, 1024)), np.intp), 0
    while site < stop:
        sites[count], step = site, stride
        for knot in edges[1:-1]:
            step = min(step, max(1, abs(site - knot) // 3))
        site, count = site + step, count + 1
    return sites[:count]


@vector_kernel
def _best_sites(samples: Samples, joint: Floats, edges: Indices, tie: float) -> tuple:
    """Find the best knot between the outer ``edges``, or the best two if two lie there now."""
    sites, pairs = _lattice(samples, edges), len(edges) == 4
    rows, s = len(sites) if pairs else 1, samples.ends.shape[1] - 1
    table = np.zeros((2, rows, 2 * s + 4 * samples.order))
    energy = _project(samples, joint, edges[0], edges[-1], sites, table)
    products = _correlate(samples, joint, edges[0], edges[-1], sites)
    gains, top = np.zeros((rows, len(sites))), 0.0
    for c in range(rows):
        for d in range(c + 1 if pairs else 0, len(sites)):
            overlap = gain = 0.0
            for j in range(table.shape[2] if pairs else 0):
                overlap += table[0, c, j] * table[1, d, j]
            share = overlap / energy[c]  # Gram-Schmidt: atom d, less its part along atom c.
            rest = energy[d] - share * overlap
            for j in range(products.shape[1] if rest > _PARALLEL * energy[d] else 0):
                gain += (products[d, j] - share * products[c, j]) ** 2 / rest
                gain += products[c, j] ** 2 / energy[c] if pairs else 0.0
            gains[c, d], top = gain, max(top, gain)
    for c in range(rows):
        for d in range(len(sites)):
            if gains[c, d] > 0 and gains[c, d] >= top - tie:
                return sites[c if pairs else d], sites[d], gains[c, d]
    return edges[1], edges[-2], 0.0


@kernel
def _open(
    samples: Samples, edges: Indices, chain: Floats, p: int, count: int, jumps: int
) -> Floats:
    """Return the joint factor of piece ``p`` once it has swallowed the next ``count``."""
    merged, start = chain[p, 1].copy(), _place(samples, edges[p])
    for q in range(p + 1, p + count + 1):
        _pour(merged, chain[q, 1], samples.n_terms, samples.x[edges[q]] - start, np.intp(0))
    span = _place(samples, edges[p + count + 1]) - start
    return _join(samples, chain[p, 0], merged, chain[p + count, 2], span, jumps)


@kernel
def link(samples: Samples, edges: Indices, old_edges: Indices, old_chain: Floats) -> tuple:
    """Return the misfit, and the factors left of, in and right of each piece.

    Pieces that ``old_chain`` holds are not fitted again.
    """
    last, old, none = len(edges) - 2, 0, np.intp(0)
    chain = np.zeros((last + 1, 3, samples.ends.shape[1], samples.ends.shape[2]))
    _pour(chain[0, 0], samples.ends[0], none, 0.0, none)
    _pour(chain[last, 2], samples.ends[1], none, 0.0, none)
    for p in range(last + 1):
        while old < len(old_chain) and old_edges[old] < edges[p]:
            old += 1
        if old < len(old_chain) and (old_edges[old], old_edges[old + 1]) == (
            edges[p],
            edges[p + 1],
        ):
            _pour(chain[p, 1], old_chain[old, 1], none, 0.0, none)
        else:
            _fit_piece(samples, edges[p], edges[p + 1], chain[p, 1])
    for p in range(last):
        q = last - p
        _cross(samples, chain[p, 0], edges[p], chain[p, 1], edges[p + 1], chain[p + 1, 0])
        _cross(samples, chain[q, 2], edges[q + 1], chain[q, 1], edges[q], chain[q - 1, 2])
    return _open(samples, edges, chain, none, none, none)[-1, -1], chain


@kernel
def polynomials(samples: Samples, edges: Indices, chain: Floats) -> Floats:
    """Return the first signal's coefficients on each piece, lowest power first."""
    out, none = np.zeros((len(chain), chain.shape[2] - 1)), np.intp(0)
    for p in range(len(chain)):
        _solve(_open(samples, edges, chain, p, none, none), out.shape[1], none, out[p])
    return out


@kernel
def rate_atoms(
    samples: Samples, edges: Indices, chain: Floats, sites: Indices, energies: Floats, out: Floats
) -> None:
    """Set ``out`` to ``<r, a>^2 / <a, a>`` for each atom; without knots, learn ``<a, a>`` first."""
    table = np.zeros((2, 1, 2 * chain.shape[2] - 2 + 4 * samples.order))
    out.fill(0.0)
    for p in range(len(chain)):
        low, high = edges[p], edges[p + 1]
        inside = sites[max(low + 1 - sites[0], 0) : high - sites[0]]
        joint = _open(samples, edges, chain, p, np.intp(0), samples.order)
        if len(chain) == 1:
            for c, energy in enumerate(_project(samples, joint, low, high, inside, table)):
                energies[c] = energy
        products = _correlate(samples, joint, low, high, inside)
        for c in range(len(inside)):
            at = inside[c] - sites[0]
            for j in range(products.shape[1]):
                out[at] += products[c, j] ** 2 / energies[at]


@kernel
def insertions(samples: Samples, edges: Indices, chain: Floats, tie: float) -> tuple:
    """Return the best new knot of each piece, and by how much it lowers the misfit."""
    sites, gains = np.zeros(len(chain), np.intp), np.zeros(len(chain))
    for p in range(len(chain)):
        joint = _open(samples, edges, chain, p, np.intp(0), samples.order)
        sites[p], _, gains[p] = _best_sites(samples, joint, edges[p : p + 2], tie)
    return sites, gains


@kernel
def removals(samples: Samples, edges: Indices, chain: Floats) -> Floats:
    """Return the misfit without each knot."""
    misfits = np.zeros(len(chain) - 1)
    for p in range(len(misfits)):
        misfits[p] = _open(samples, edges, chain, p, np.intp(1), np.intp(0))[-1, -1]
    return misfits


@kernel
def slide(samples: Samples, edges: Indices, chain: Floats, misfit: float, count: int) -> None:
    """Move each run of ``count`` knots to its best place between its neighbours, in place.

    The right-hand factors in ``chain`` are stale afterwards.
    """
    none = np.intp(0)
    for p in range(len(chain) - count):
        window, trial = edges[p : p + count + 2].copy(), chain[p : p + count + 1].copy()
        joint = _open(samples, edges, chain, p, count, samples.order)
        window[1], window[count], _ = _best_sites(samples, joint, window, TIE * misfit)
        if window[1] != edges[p + 1] or window[count] != edges[p + count]:
            for q in range(count + 1):
                _fit_piece(samples, window[q], window[q + 1], trial[q, 1])
                if q < count:
                    _cross(
                        samples, trial[q, 0], window[q], trial[q, 1], window[q + 1], trial[q + 1, 0]
                    )
            moved = _open(samples, window, trial, count, none, none)[-1, -1]
            if moved < (1 - TIE) * misfit:
                misfit = moved
                for q in range(count + 1):
                    edges[p + q] = window[q]
                    chain[p + q, 1].fill(0.0)
                    _pour(chain[p + q, 1], trial[q, 1], none, 0.0, none)
        _cross(samples, chain[p, 0], edges[p], chain[p, 1], edges[p + 1], chain[p + 1, 0])
