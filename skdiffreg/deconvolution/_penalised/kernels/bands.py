"""Symmetric band matrices. Row ``j`` of a band runs down column ``j``, from the diagonal.

On narrow bands these loops are two to three times as fast as LAPACK's, which calls BLAS for each
column.
"""

from skdiffreg._core.running.jit import unsigned, workspace_kernel
from skdiffreg._core.typing import Floats, Indices

PAD = 3  # `factorise` takes four columns at once, and so reads this far beyond a band.


@workspace_kernel
def add_gram(
    band: Floats, starts: Indices, columns: Indices, entries: Floats, weights: Floats
) -> None:
    """Add ``A' W A``, for compressed rows with sorted columns that fit the band."""
    for row in range(len(weights)):
        if weights[row] == 0:
            continue
        stop = unsigned(starts[row + 1])
        for a in range(unsigned(starts[row]), stop):
            column, scaled = unsigned(columns[a]), weights[row] * entries[a]
            for b in range(a, stop):
                band[column, unsigned(columns[b]) - column] += scaled * entries[b]


@workspace_kernel
def factorise(band: Floats, core: Floats, factor: Floats) -> bool:
    """Write the sum of two bands as ``L D^-1 L'``, with ``D = diag(L)``; tell if it is definite.

    ``core`` is the narrower, and is given by its diagonals. ``factor`` has `PAD` more rows, which
    come first, and `PAD` more columns, all zeros. It gets ``L``, but ``1 / D`` as diagonal.
    """
    width, one, two, three = unsigned(band.shape[1]), unsigned(1), unsigned(2), unsigned(3)
    for at in range(unsigned(len(band))):
        j = at + unsigned(PAD)
        for d in range(width):
            factor[j, d] = band[at, d]
        for d in range(unsigned(len(core))):
            factor[j, d] += core[d, at]
        for k in range(one, min(width, at + one), unsigned(4)):
            i = j - k
            first = factor[i, k] * factor[i, 0]
            second = factor[i - one, k + one] * factor[i - one, 0]
            third = factor[i - two, k + two] * factor[i - two, 0]
            fourth = factor[i - three, k + three] * factor[i - three, 0]
            for d in range(width - k):
                factor[j, d] -= (
                    first * factor[i, k + d]
                    + second * factor[i - one, k + d + one]
                    + third * factor[i - two, k + d + two]
                    + fourth * factor[i - three, k + d + three]
                )
        if not factor[j, 0] > 0:
            return False
        factor[j, 0] = 1 / factor[j, 0]
    return True


@workspace_kernel
def substitute(lower: Floats, x: Floats) -> None:
    """Divide ``x`` by the matrix, given the rows of its ``factor`` after the first `PAD`."""
    n, width, one = unsigned(len(x)), unsigned(lower.shape[1] - PAD), unsigned(1)
    for j in range(n):
        share = x[j] * lower[j, 0]
        for k in range(one, min(width, n - j)):
            x[j + k] -= share * lower[j, k]
    for back in range(n):
        j = n - one - back
        rest = x[j]
        for k in range(one, min(width, n - j)):
            rest -= lower[j, k] * x[j + k]
        x[j] = rest * lower[j, 0]
