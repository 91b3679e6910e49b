"""What a further knot would gain, for many sites of one piece at the cost of one pass.

With ``a`` a site's atom, ``r`` the residual and ``P`` the projection on the current splines, the
misfit falls by ``<r, a>^2 / |a - P a|^2``. Both terms follow from running moments inside the
piece, and from its wide joint for everything outside.
"""

import numpy as np

from skdiffreg._core.running.jit import kernel_step
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.approximation._pursuit.kernels.chain import DATA, WEIGHT, Form, X, atom, place
from skdiffreg.approximation._pursuit.rules import LADDER, LATTICE

MAX_SITES = 512  # More than `lattice` lists for any length.
_PARALLEL = 1e-11  # An atom with this share of its energy outside the span lies in it.


@kernel_step
def lattice(form: Form, window: Indices, sites: Indices) -> int:
    """List sites between the outer edges: evenly spaced, and closer near the inner edges."""
    site, stop = max(window[0] + 1, form.first_site), min(window[-1], form.stop_site)
    stride, count = 1 + (stop - site - 1) // LATTICE[1 if len(window) == 4 else 0], 0
    while site < stop:
        near = min(abs(site - window[1]), abs(site - window[-2])) // LADDER
        sites[count], count = site, count + 1
        site += stride if len(window) == 2 else min(stride, max(1, near))
    return count


@kernel_step
def plan_walks(samples: Floats, low: int, high: int, sites: Indices) -> tuple:
    """Plan a walk from each end of a piece to its middle: origin, sample, step, and sites.

    Up to the span, an atom may be kept on either side of its knot. The shorter one cancels less.
    """
    start, end, middle = place(samples, low), place(samples, high), 0
    while middle < len(sites) and 2 * samples[X, sites[middle]] < start + end:
        middle += 1
    return (start, max(low, 0), 1, 0, middle), (end, high - 1, -1, len(sites) - 1, middle - 1)


@kernel_step
def correlate(
    samples: Floats, form: Form, joint: Floats, walks: tuple, sites: Indices, rates: Floats
) -> None:
    """Set ``rates[:, 1:]`` to the atoms' products with the residuals, by running moments."""
    t, s, fit = len(joint) - 1, form.size, joint[-1]
    (start, _, _, _, _), _ = walks
    for signal in range(rates.shape[1] - 1):
        # Substitute backwards for the piece's own polynomial.
        for i in range(s - 1, -1, -1):
            fit[i] = joint[i, t + signal]
            for j in range(i + 1, s):
                fit[i] -= joint[i, j] * fit[j]
        for j in range(s, t):  # The moments of the residual beyond the two ends.
            fit[j] = 0.0
            for i in range(s, j + 1):
                fit[j] += joint[i, -1] * joint[i, j] * joint[i, t + signal]
        c0, c1, c2, c3, c4 = _padded(fit, 0, form.n_terms)
        # Walk inwards, summing the residual's moments m; <r, a> is then v'm.
        for origin, i, step, c, stop in walks:
            m0, m1, m2, m3, _ = _padded(fit, s if step > 0 else s + form.order, form.order)
            while c != stop:
                while i != sites[c] + min(step, 0):
                    y, z = samples[X, i] - start, samples[X, i] - origin
                    r = samples[DATA + signal, i] - c0 - y * (c1 + y * (c2 + y * (c3 + y * c4)))
                    r *= samples[WEIGHT, i]
                    m0, m1, m2, m3 = m0 + r, m1 + r * z, m2 + r * z * z, m3 + r * z * z * z
                    i += step
                v0, v1, v2, v3 = atom(samples, form.order, sites[c], origin)
                rates[c, 1 + signal] = v0 * m0 + v1 * m1 + v2 * m2 + v3 * m3
                c += step


@kernel_step
def _padded(row: Floats, at: int, count: int) -> tuple[float, ...]:
    """Read one to five entries, so that what follows needs no loop over the order."""
    b, c = (row[at + 1] if count > 1 else 0.0), (row[at + 2] if count > 2 else 0.0)
    return row[at], b, c, (row[at + 3] if count > 3 else 0.0), (row[at + 4] if count > 4 else 0.0)


@kernel_step
def project(
    samples: Floats,
    form: Form,
    joint: Floats,
    walks: tuple,
    sites: Indices,
    rates: Floats,
    table: Floats,
) -> None:
    """Set ``rates[:, 0]`` to each atom's energy outside the span, or infinity if it has none.

    With ``v`` an atom's coefficients, ``b`` its moments in the piece, ``g = U v`` and ``U' z = b``,
    the energy is ``v'b``, plus ``D g^2`` for each jump, minus ``z (2 g + z / D)`` for each other
    unknown. ``table[c, 0] @ table[d, 1]`` is the same bilinear form of two atoms, for ``c <= d``.
    """
    t, s, order, z, moments = len(joint) - 1, form.size, form.order, table[-1, 0], table[-1, 1]
    (start, _, _, _, _), _ = walks
    for origin, i, step, c, stop in walks:
        for j in range(8):
            moments[j] = 0.0
        jump = s if step > 0 else s + order
        while c != stop:
            # Sum the weights' moments up to the site; with v they give b, which is held in z.
            while i != sites[c] + min(step, 0):
                term, distance = samples[WEIGHT, i], samples[X, i] - origin
                for j in range(8):
                    moments[j] += term
                    term *= distance
                i += step
            v, row = atom(samples, order, sites[c], origin), min(c, len(table) - 2)
            for j in range(s):
                z[j] = 0.0
                for k in range(4):
                    z[j] += v[k] * moments[j + k] if j < form.n_terms else 0.0
            for j in range(s, t):  # Of two atoms on one side, the shorter lends its moments.
                a, b = (z[j - jump], v[j - jump]) if jump <= j < jump + order else (0.0, 0.0)
                table[row, 0, t + j], table[row, 1, t + j] = (a, b) if step > 0 else (b, a)
            # Move the origin of b to the start of the piece.
            for done in range(form.n_terms - 1):
                for j in range(form.n_terms - 1, done, -1):
                    z[j] += (origin - start) * z[j - 1]
            # Solve U' z = b, and add up the energy and the size of its terms.
            energy = size = 0.0
            for j in range(t):
                g = 0.0
                for k in range(4):
                    g += joint[j, jump + min(k, order - 1)] * v[k]
                a = joint[j, -1] * g
                if j < s:
                    for k in range(j + 1, s):
                        z[k] -= joint[j, k] * z[j]
                    a, g = -z[j], g + 0.5 * z[j] / joint[j, -1]
                    table[row, 0, t + j], table[row, 1, t + j] = g, a
                table[row, 0, j], table[row, 1, j] = a, g
                b = table[row, 0, t + j] * table[row, 1, t + j]
                energy, size = energy + a * g + b, size + abs(a * g) + abs(b)
            rates[c, 0] = energy if energy > _PARALLEL * size else np.inf
            c += step


@kernel_step
def best_atoms(rates: Floats, table: Floats, width: int, pairs: bool, tie: float) -> tuple:
    """Return the atom, or the two, that lower the misfit most, and by how much."""
    n_sites, first, second, top = len(rates), 0, 0, -tie
    for c in range(n_sites if pairs else 1):
        inverse = 1 / rates[c, 0] if pairs else 0.0
        for d in range(c + 1 if pairs else 0, n_sites):
            overlap = gain = 0.0
            for j in range(width if pairs else 0):
                overlap += table[c, 0, j] * table[d, 1, j]
            share = overlap * inverse  # Gram-Schmidt: atom d, less its part along atom c.
            rest = rates[d, 0] - share * overlap
            for j in range(1, rates.shape[1] if rest > _PARALLEL * rates[d, 0] else 0):
                product = rates[d, j] - share * rates[c, j]
                gain += product * product / rest + rates[c, j] * rates[c, j] * inverse
            if gain > 0 and gain > top + tie:
                first, second, top = (c if pairs else d), d, gain
    return first, second, (top if top > 0 else 0.0)
