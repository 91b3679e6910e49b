"""Least squares on a chain of polynomial pieces, which is how the fast solver fits.

A combination of Green's functions is a piecewise polynomial that changes by a multiple of
`atom` at each knot. Those functions are nearly parallel, so each piece has its own
coefficients instead, in powers of the distance from its first sample. What the samples on one
side say of a piece is a small *factor*, passed along the chain as in a square-root information
filter. So the exact effect of a local change on the whole fit is a local computation.

- A factor ``F`` stands for ``F[-1, -1] + sum_i F[i, -1] * |F[i, :s] @ c - F[i, s:-1]|^2``, with
  ``s = len(F) - 1`` unknowns ``c`` and a unit upper triangle. The rest of its last row is scratch.
- ``edges`` holds -1, the knots, and the number of samples; piece ``p`` starts at ``edges[p]``.
- ``chain[p]`` holds the factors of the samples left of, in and right of piece ``p``.
- A *joint* is the sum of those three. A wide one has further unknowns: a polynomial that is
  added at the left end of the piece, and one at the right end.
"""

from typing import NamedTuple

from skdiffreg._core.running.jit import kernel_step
from skdiffreg._core.typing import Floats, Indices

# The rows of ``samples``. BEFORE and AFTER are the steps to the next nodes, known or not.
X, WEIGHT, BEFORE, AFTER, DATA = range(5)
LEFT, INNER, RIGHT = range(3)

STALE = -1.0  # As the misfit of a piece's own factor, it asks for that piece to be fitted.
_CANCELLED = 2.0**-46  # A difference this small, against its terms, is rounding.
_LIGHTEST = 1e-300  # A division may become a product with the reciprocal, which must be finite.


class Form(NamedTuple):
    """What the pieces look like, and where knots may lie."""

    order: int
    n_terms: int  # The coefficients of a piece.
    size: int  # Those, and the unknowns that tie a period's ends together.
    first_site: int
    stop_site: int


@kernel_step
def place(samples: Floats, edge: int) -> float:
    """Return the position of an edge; the outer two lie on the outermost samples."""
    return samples[X, min(max(edge, 0), samples.shape[1] - 1)]


@kernel_step
def atom(samples: Floats, order: int, knot: int, origin: float) -> tuple[float, ...]:
    """Expand the polynomial that vanishes at the ``order - 1`` nodes round a knot."""
    at = samples[X, knot] - origin
    if order <= 2:
        return (1.0, 0.0, 0.0, 0.0) if order == 1 else (-at, 1.0, 0.0, 0.0)
    a, b = at - samples[BEFORE, knot], at + samples[AFTER, knot]
    if order == 3:
        return a * at, -a - at, 1.0, 0.0
    return -a * at * b, a * at + (a + at) * b, -a - at - b, 1.0


@kernel_step
def _rotate(factor: Floats, pivot: int, row: int, start: int, lead: float, shares: tuple) -> None:
    """Apply a Givens rotation without square roots, which clears ``lead`` from ``row``."""
    kept, taken = shares
    for j in range(start, factor.shape[1] - 1):
        entry = factor[row, j]
        rest = entry - lead * factor[pivot, j]
        # Left in a boundary condition, rounding would act as a further condition.
        factor[row, j] = rest if abs(rest) > _CANCELLED * abs(entry) else 0.0
        factor[pivot, j] = kept * factor[pivot, j] + taken * entry


@kernel_step
def _absorb(factor: Floats, weight: float) -> None:
    """Add the equation in the scratch row."""
    s = len(factor) - 1
    for i in range(s):
        lead = factor[s, i]
        total = factor[i, -1] + weight * lead * lead
        if lead != 0 and total > _LIGHTEST and weight > 0:
            kept = factor[i, -1] / total
            _rotate(factor, i, s, i + 1, lead, (kept, weight * lead / total))
            factor[i, i], factor[i, -1], weight = 1.0, total, weight * kept
    for j in range(s, factor.shape[1] - 1):
        factor[s, -1] += weight * factor[s, j] * factor[s, j]


@kernel_step
def _pour(target: Floats, source: Floats, form: Form, shift: float, side: int) -> None:
    """Add ``source``, whose origin lies ``shift`` further right, and which lies on ``side``."""
    s, t = form.size, len(target) - 1
    jump = s if side == LEFT else s + form.order
    for i in range(s):
        if source[i, -1] > 0:
            for j in range(target.shape[1] - 1):
                if j < s or j >= t:
                    target[t, j] = source[i, j if j < s else j - t + s]
                else:
                    jumps = side != INNER and jump <= j < jump + form.order
                    target[t, j] = source[i, j - jump] if jumps else 0.0
            for done in range(form.n_terms - 1):  # Move the origin, by a Taylor shift.
                for j in range(form.n_terms - 1, done, -1):
                    target[t, j] += shift * target[t, j - 1]
            _absorb(target, source[i, -1])
    target[-1, -1] += source[-1, -1]


@kernel_step
def fit_piece(samples: Floats, form: Form, low: int, high: int, out: Floats) -> None:
    """Find the factor of the samples between two edges."""
    s, origin = form.size, place(samples, low)
    out.fill(0.0)
    for i in range(max(low, 0), high):
        power = 1.0
        for j in range(out.shape[1] - 1):
            if j < s:
                out[s, j] = power if j < form.n_terms else 0.0
                power *= samples[X, i] - origin
            else:
                out[s, j] = samples[DATA + j - s, i]
        _absorb(out, samples[WEIGHT, i])


@kernel_step
def cross(samples: Floats, form: Form, edges: Indices, chain: Floats, p: int, side: int) -> None:
    """Pass what lies on ``side`` of piece ``p``, and in it, to the piece beyond the next knot."""
    step, s = (1 if side == LEFT else -1), form.size
    far, knot = (edges[p], edges[p + 1]) if side == LEFT else (edges[p + 1], edges[p])
    out, at = chain[p + step, side], samples[X, knot]
    out.fill(0.0)
    for which in (side, INNER):
        edge = edges[p] if which == INNER else far
        _pour(out, chain[p, which], form, place(samples, edge) - at, which)
    # The size of the jump at the knot is free: gather it into the scratch row, and drop that.
    v, gathered = atom(samples, form.order, knot, at), 0.0
    for j in range(out.shape[1] - 1):
        out[s, j] = 0.0
    for i in range(form.order - 1, -1, -1):
        lead = 0.0
        for j in range(i, form.order):
            lead += v[j] * out[i, j]
        total = gathered + out[i, -1] * lead * lead
        if total > _LIGHTEST:
            _rotate(out, s, i, i, lead, (gathered / total, out[i, -1] * lead / total))
            out[i, -1], gathered = out[i, -1] * (gathered / total), total


@kernel_step
def join(samples: Floats, form: Form, edges: Indices, pieces: Floats, out: Floats) -> None:
    """Find the joint of the one piece that some neighbouring ``pieces`` would merge into."""
    start, last = place(samples, edges[0]), len(pieces) - 1
    out.fill(0.0)
    for p in range(-1, last + 2):
        side = LEFT if p < 0 else INNER if p <= last else RIGHT
        shift = place(samples, edges[max(p, 0)]) - start
        _pour(out, pieces[min(max(p, 0), last), side], form, shift, side)


@kernel_step
def copy(source: Floats, target: Floats) -> None:
    """Copy one factor."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@kernel_step
def link(samples: Floats, form: Form, edges: Indices, chain: Floats, ends: Floats) -> float:
    """Bring a chain up to date from the boundary conditions ``ends``, and return its misfit.

    ``ends[INNER]`` is scratch.
    """
    last = len(chain) - 1
    copy(ends[LEFT], chain[0, LEFT])
    copy(ends[RIGHT], chain[last, RIGHT])
    for p in range(last + 1):
        if chain[p, INNER, -1, -1] == STALE:
            fit_piece(samples, form, edges[p], edges[p + 1], chain[p, INNER])
    for p in range(2 * last):  # There and back.
        cross(samples, form, edges, chain, min(p, 2 * last - p), LEFT if p < last else RIGHT)
    join(samples, form, edges, chain[:1], ends[INNER])
    return ends[INNER, -1, -1]
