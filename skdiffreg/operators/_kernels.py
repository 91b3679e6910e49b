"""The spline kernels of Didas, Setzer and Steidl."""

import numpy as np
import scipy.linalg

from skdiffreg._core.input.parameters import check_integer, check_number, check_size
from skdiffreg._core.typing import Floats
from skdiffreg.operators._differences import difference_matrix

MAX_KERNEL_SIZE = 5000


def spline_kernels(n: int, order: int, *, alpha: float = 0.0) -> tuple[Floats, Floats]:
    """Build the kernels whose columns are the fundamental splines of the denoising problem.

    With ``A = I + alpha D_1' D_1`` and ``D = D_order``, they are ``K = (D A^-1 D')^-1``, eq. (22),
    and ``K_tilde = A^-1 D' K``, eq. (23). The string of `contact_problem` is ``K @ c``, and the
    solution is ``K_tilde @ c`` plus a polynomial.

    Parameters
    ----------
    n : int
        The number of samples, above ``order`` and at most 5,000.
    order : int
        The number of differences, from 1 to 8.
    alpha : float, default=0.0
        The weight of the gradient fit.

    Returns
    -------
    K : ndarray of shape (n - order, n - order)
        Eq. (22).
    K_tilde : ndarray of shape (n, n - order)
        Eq. (23). Each column is a discrete spline with one knot.

    Examples
    --------
    >>> from skdiffreg.operators import spline_kernels
    >>> K, K_tilde = spline_kernels(4, 1)
    >>> K_tilde[:, 0].round(6)
    array([-0.75,  0.25,  0.25,  0.25])
    """
    order = check_integer(order, "order", 1, 8)
    n, alpha = check_integer(n, "n", order + 1), check_number(alpha, "alpha")
    check_size(n, MAX_KERNEL_SIZE, "n for dense spline kernels", "contact_problem needs no kernel.")
    D1 = difference_matrix(n, 1)

    def times_A(columns: Floats) -> Floats:
        return columns + alpha * (D1.T @ (D1 @ columns))

    # Inverting D A^-1 D' magnifies rounding like n ** (2 order). Instead, K_tilde is the right
    # inverse of D that is A-orthogonal to polynomials, and K = K_tilde' A K_tilde. Each spline
    # starts on the shorter side of its knot, so that little of it cancels.
    splines = np.eye(n, n - order, -order)
    for _ in range(order):
        splines = np.cumsum(splines, axis=0)
    half = (n - order) // 2
    splines[:, :half] = (-1) ** order * splines[::-1, ::-1][:, :half]
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), order - 1)
    tests = times_A(polynomials).T
    splines -= polynomials @ scipy.linalg.solve(tests @ polynomials, tests @ splines)
    return splines.T @ times_A(splines), splines
