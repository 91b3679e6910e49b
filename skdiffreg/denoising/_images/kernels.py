"""The compiled loops: primal-dual sweeps, and the sums that make up a duality gap.

They serve one problem, of which (28) and (35) are cases. With ``r = u1 + u2 - f``, minimise ::

    1/2 sum w r^2 + alpha/2 sum min(w, w') (D1 r)^2 + beta1 sum |D1 u1| + beta2 sum |D2 u2|.

``first`` and ``second`` are the parts ``u1`` and ``u2``, and ``slope`` is the multiplier of the
gradient fit. A term that is None is left out of the compiled code.

An image has the axes (row, channel, column), and a multiplier (row, component, channel,
column), in which order the compiler can tell that components do not overlap. Both have a column
of padding on either side. ``weights`` may have a single row or channel, which stands for all.
"""

from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.running.jit import inlined_step, workspace_kernel
from skdiffreg._core.typing import Floats

# The columns of a table of steps, which has a row for each sweep.
RELAXATION, SLOPE_SIGMA, TAU_1, TAU_2, SIGMA_1, SIGMA_2, N_STEPS = range(7)
# The columns of a table of sums, which has a row for each row of the image.
FIT, PENALTY, ALIGNMENT, IMBALANCE, LARGEST_SQUARE, N_SUMS = range(6)

# Sweeps that follow each other down the image, closely enough to share the cache.
_SWEEPS_IN_FLIGHT = 4

# Columns are unsigned: an index that might count from the end spoils vector loads.
_ONE = np.uintp(1)


class Part(NamedTuple):
    """An unknown image, its extrapolation, and its penalty's multiplier in units of beta."""

    image: Floats
    leading: Floats
    dual: Floats
    beta: float


# The operators at one pixel, in the precision `real`.


@inlined_step
def _neighbours(i: int, n: int) -> tuple[int, int]:
    """Return the rows above and below. A border row is its own, which zeroes a difference."""
    return max(i - 1, 0), min(i + 1, n - 1)


@inlined_step
def _columns(array: Floats) -> range:
    """Return the columns between the padding."""
    return range(_ONE, np.uintp(array.shape[-1] - 1))


@inlined_step
def _sides(array: Floats, j: Any, real: Any) -> tuple[float, float]:
    """Return 1 for each of the left and right neighbours that lies inside the image."""
    return real(j > _ONE), real(j < np.uintp(array.shape[-1] - 2))


@inlined_step
def _gradient(u: Floats, i: int, c: int, j: Any, real: Any) -> tuple[float, ...]:
    """Return ``D1 u`` as (y, x): the forward differences, which are 0 at the far borders."""
    down, right = _neighbours(i, len(u))[1], _sides(u, j, real)[1]
    return u[down, c, j] - u[i, c, j], right * (u[i, c, j + _ONE] - u[i, c, j])


@inlined_step
def _hessian(u: Floats, i: int, c: int, j: Any, real: Any) -> tuple[float, ...]:
    """Return (yy, xx, yx, xy): the transposed differences of the gradient."""
    up, down = _neighbours(i, len(u))
    above, below, (left, right) = real(up < i), real(i < down), _sides(u, j, real)
    centre = u[i, c, j]
    dy, dx = u[down, c, j] - centre, right * (u[i, c, j + _ONE] - centre)
    return (
        (centre - u[up, c, j]) - dy,
        left * (centre - u[i, c, j - _ONE]) - dx,
        left * (u[down, c, j - _ONE] - u[i, c, j - _ONE]) - right * dy,
        above * right * (u[up, c, j + _ONE] - u[up, c, j]) - below * dx,
    )


@inlined_step
def _gradient_adjoint(v: Floats, i: int, c: int, j: Any, real: Any) -> float:
    """Return ``D1' V``, given that ``V`` is zero wherever ``D1`` has a row of zeros."""
    vertical = real(i > 0) * v[max(i - 1, 0), 0, c, j] - real(v[i, 0, c, j])
    return vertical + (real(v[i, 1, c, j - _ONE]) - real(v[i, 1, c, j]))


@inlined_step
def _hessian_adjoint(v: Floats, i: int, c: int, j: Any, real: Any) -> float:
    """Return ``D2' V``: the net inflow of a flux that is made of forward differences of ``V``."""
    up, down = _neighbours(i, len(v))
    above, (left, right) = real(up < i), _sides(v, j, real)
    yy, xx = real(v[i, 0, c, j]), real(v[i, 1, c, j])
    north = yy - v[up, 0, c, j] + above * right * (real(v[up, 2, c, j + _ONE]) - v[up, 2, c, j])
    south = v[down, 0, c, j] - yy + right * (real(v[i, 2, c, j + _ONE]) - v[i, 2, c, j])
    west = xx - v[i, 1, c, j - _ONE] + (real(v[down, 3, c, j - _ONE]) - v[i, 3, c, j - _ONE])
    east = v[i, 1, c, j + _ONE] - xx + (real(v[down, 3, c, j]) - v[i, 3, c, j])
    return north - south + left * west - right * east


@inlined_step
def _weights_around(weights: Floats, i: int, c: int, j: Any) -> tuple[float, float, float]:
    """Return the weights of a pixel, of the edge below it, and of the edge to its right."""
    last, c = len(weights) - 1, min(c, weights.shape[1] - 1)
    own, below = weights[min(i, last), c, j], weights[min(i + 1, last), c, j]
    return own, min(own, below), min(own, weights[min(i, last), c, j + _ONE])


# The stages of a sweep, in one row.


@inlined_step
def _move(part: Any, i: int, c: int, j: Any, move: float, relaxation: float) -> None:
    """With ``u+ = u - move``, extrapolate to ``2 u+ - u``, and relax the image towards ``u+``."""
    start = part.image[i, c, j]
    part.leading[i, c, j] = start - (move + move)
    part.image[i, c, j] = start - relaxation * move


@inlined_step
def _descend(
    data: Floats, weights: Floats, first: Any, second: Any, slope: Any, step: Floats, i: int
) -> None:
    """Move the parts against the pull of the multipliers, by the data term's proximal step."""
    real: Any = data.dtype.type
    tau1, tau2, relaxation = step[TAU_1], step[TAU_2], step[RELAXATION]
    for c in range(data.shape[1]):
        for j in _columns(data):
            pull, misfit = real(0), -data[i, c, j]
            if slope is not None:
                pull = _gradient_adjoint(slope, i, c, j, real)
            if first is not None:
                pull1 = pull + real(first.beta) * _gradient_adjoint(first.dual, i, c, j, real)
                misfit += first.image[i, c, j] - tau1 * pull1
            if second is not None:
                pull2 = pull + real(second.beta) * _hessian_adjoint(second.dual, i, c, j, real)
                misfit += second.image[i, c, j] - tau2 * pull2
            w = _weights_around(weights, i, c, j)[0]
            data_pull = w * misfit / (real(1) + (tau1 + tau2) * w)
            if first is not None:
                _move(first, i, c, j, tau1 * (pull1 + data_pull), relaxation)
            if second is not None:
                _move(second, i, c, j, tau2 * (pull2 + data_pull), relaxation)


@inlined_step
def _ascend(
    part: Any, operator: Any, sigma: float, relaxation: float, squares: Floats, i: int
) -> None:
    """Step along ``L u``, and project on the unit ball that a pixel's channels share.

    ``squares`` holds zeros. In colour it first gathers the squared norms over the channels.
    """
    u, v, real = part.leading, part.dual, part.dual.dtype.type
    n_channels = u.shape[1]
    for c in range(n_channels if n_channels > 1 else 0):
        for j in _columns(u):
            slopes, square = operator(u, i, c, j, real), squares[j] if c else real(0)
            for k in range(len(slopes)):
                square += (v[i, k, c, j] + sigma * slopes[k]) ** 2
            squares[j] = square
    for c in range(n_channels):
        for j in _columns(u):
            slopes, square = operator(u, i, c, j, real), real(0)
            for k in range(len(slopes)):
                square += (v[i, k, c, j] + sigma * slopes[k]) ** 2
            shrink = real(1) / np.sqrt(max(square, squares[j], real(1)))
            for k in range(len(slopes)):
                start = v[i, k, c, j]
                v[i, k, c, j] = start + relaxation * (shrink * (start + sigma * slopes[k]) - start)


@inlined_step
def _ascend_slope(
    data: Floats, weights: Floats, alpha: float, u: Floats, slope: Floats, step: Floats, i: int
) -> None:
    """Move the gradient fit's multiplier towards ``alpha min(w, w') D1 (u - f)``."""
    real = data.dtype.type
    sigma, relaxation = step[SLOPE_SIGMA], step[RELAXATION]
    for c in range(data.shape[1]):
        for j in _columns(data):
            found, wanted = _gradient(u, i, c, j, real), _gradient(data, i, c, j, real)
            edges = _weights_around(weights, i, c, j)[1:]
            for k in range(2):
                start, stiffness = slope[i, k, c, j], real(alpha) * edges[k]
                target = (start + sigma * (found[k] - wanted[k])) * stiffness / (stiffness + sigma)
                slope[i, k, c, j] = start + relaxation * (target - start)


@workspace_kernel
def sweep(
    data: Floats,
    weights: Floats,
    alpha: float,
    first: Part | None,
    second: Part | None,
    slope: Floats | None,
    steps: Floats,
    spare: Floats,
    region: tuple[int, int, int, int],
) -> None:
    """Run a relaxed primal-dual sweep (Chambolle and Pock; Condat) for each row of ``steps``.

    A sweep has a primal and a dual stage, and a row of one stage needs only three rows of the
    stage before. So several stages move down the image together, one row apart. ``region`` is
    ``(top, top_drift, bottom, bottom_drift)``: stage ``s`` covers the rows from
    ``top + s * top_drift`` up to ``bottom + s * bottom_drift``. ``spare`` is a row of zeros.
    """
    top, top_drift, bottom, bottom_drift = region
    for start in range(0, 2 * len(steps), 2 * _SWEEPS_IN_FLIGHT):
        stop = min(start + 2 * _SWEEPS_IN_FLIGHT, 2 * len(steps))
        for front in range(top + start * (top_drift + 1), bottom + stop * (bottom_drift + 1)):
            for stage in range(start, stop):
                i, step = front - stage, steps[stage // 2]
                if not top + stage * top_drift <= i < bottom + stage * bottom_drift:
                    continue
                if stage % 2 == 0:
                    _descend(data, weights, first, second, slope, step, i)
                    continue
                if first is not None:
                    _ascend(first, _gradient, step[SIGMA_1], step[RELAXATION], spare, i)
                    fitted = first.leading
                if second is not None:
                    _ascend(second, _hessian, step[SIGMA_2], step[RELAXATION], spare, i)
                    fitted = second.leading
                if slope is not None:  # The gradient fit comes with one part only.
                    _ascend_slope(data, weights, alpha, fitted, slope, step, i)


@workspace_kernel
def gather_pulls(first: Part, second: Part, pulls: Floats, rows: tuple[int, int]) -> None:
    """Write ``beta L' V`` of each part into some rows of ``pulls``, which has no padding."""
    real = pulls.dtype.type
    for i in range(rows[0], rows[1]):
        for c in range(pulls.shape[2]):
            for j in _columns(first.dual):
                pull1 = real(first.beta) * _gradient_adjoint(first.dual, i, c, j, real)
                pull2 = real(second.beta) * _hessian_adjoint(second.dual, i, c, j, real)
                pulls[0, i, c, j - _ONE], pulls[1, i, c, j - _ONE] = pull1, pull2


@workspace_kernel
def ascend(first: Part, second: Part, step: Floats, spare: Floats, rows: tuple[int, int]) -> None:
    """Run only the dual stage of a sweep, in some rows."""
    for i in range(rows[0], rows[1]):
        _ascend(first, _gradient, step[SIGMA_1], step[RELAXATION], spare, i)
        _ascend(second, _hessian, step[SIGMA_2], step[RELAXATION], spare, i)


# The terms of the duality gap, in one row and in double precision.


@inlined_step
def _sum_penalty(part: Any, operator: Any, sums: Floats, spare: Floats, i: int) -> None:
    """Add up ``beta |L u|`` and ``beta <V, L u>``, and note the largest ``|V|^2``."""
    u, v, squares, dual_squares = part.image, part.dual, spare[0], spare[1]
    penalty, alignment, largest = 0.0, 0.0, np.int64(0)
    for c in range(u.shape[1]):
        for j in _columns(u):
            slopes = operator(u, i, c, j, np.float64)
            square, dual_square = (squares[j], dual_squares[j]) if c else (0.0, 0.0)
            for k in range(len(slopes)):
                square += slopes[k] ** 2
                dual_square += np.float64(v[i, k, c, j]) ** 2
                alignment += v[i, k, c, j] * slopes[k]
            squares[j], dual_squares[j] = square, dual_square
    for j in _columns(u):
        penalty += np.sqrt(squares[j])
        # Positive floats are ordered like their bits, and only an integer maximum vectorises.
        largest = max(largest, np.float64(dual_squares[j]).view(np.int64))
    sums[PENALTY] += part.beta * penalty
    sums[ALIGNMENT] += part.beta * alignment
    sums[LARGEST_SQUARE] = max(sums[LARGEST_SQUARE], np.int64(largest).view(np.float64))


@inlined_step
def _over(square: float, weight: float) -> float:
    """Divide by a weight. Where it all but vanishes, the caller has balanced the forces."""
    return square / (weight if weight > 1e-18 else np.inf)


@inlined_step
def _sum_fit(
    data: Floats, weights: Floats, first: Any, second: Any, slope: Any, sums: Floats, i: int
) -> None:
    """Add up the data term and the imbalance of forces; leave the forces in ``leading``."""
    fit, imbalance = 0.0, 0.0
    for c in range(data.shape[1]):
        for j in _columns(data):
            w, misfit = _weights_around(weights, i, c, j)[0], -data[i, c, j]
            if first is not None:
                misfit += first.image[i, c, j]
            if second is not None:
                misfit += second.image[i, c, j]
            pull = w * misfit
            if slope is not None:
                pull += _gradient_adjoint(slope, i, c, j, np.float64)
            if first is not None:
                force = pull + first.beta * _gradient_adjoint(first.dual, i, c, j, np.float64)
                if len(first.leading):
                    first.leading[i, c, j] = force
            if second is not None:
                force = pull + second.beta * _hessian_adjoint(second.dual, i, c, j, np.float64)
                if len(second.leading):
                    second.leading[i, c, j] = force
            fit += w * misfit**2
            imbalance += _over(force**2, w)
    sums[FIT] += fit / 2
    sums[IMBALANCE] += imbalance / 2


@inlined_step
def _sum_slope_fit(
    data: Floats, weights: Floats, alpha: float, u: Floats, slope: Floats, sums: Floats, i: int
) -> None:
    """Add up the gradient fit, and the amount by which its multiplier is off."""
    fit, imbalance = 0.0, 0.0
    for c in range(data.shape[1]):
        for j in _columns(data):
            found, wanted = _gradient(u, i, c, j, np.float64), _gradient(data, i, c, j, np.float64)
            edges = _weights_around(weights, i, c, j)[1:]
            for k in range(2):
                misfit, stiffness = found[k] - wanted[k], alpha * edges[k]
                fit += stiffness * misfit**2
                imbalance += _over((stiffness * misfit - slope[i, k, c, j]) ** 2, stiffness)
    sums[FIT] += fit / 2
    sums[IMBALANCE] += imbalance / 2


@workspace_kernel
def measure(
    data: Floats,
    weights: Floats,
    alpha: float,
    first: Part | None,
    second: Part | None,
    slope: Floats | None,
    sums: Floats,
    spare: Floats,
    rows: tuple[int, int],
) -> None:
    """Add to some rows of the table ``sums``; ``spare`` has two rows.

    Unless it is empty, a part's ``leading`` receives the net force on the part, which is zero
    at the optimum. The imbalance is that of the last part.
    """
    for i in range(rows[0], rows[1]):
        _sum_fit(data, weights, first, second, slope, sums[i], i)
        if first is not None:
            _sum_penalty(first, _gradient, sums[i], spare, i)
            fitted = first.image
        if second is not None:
            _sum_penalty(second, _hessian, sums[i], spare, i)
            fitted = second.image
        if slope is not None:
            _sum_slope_fit(data, weights, alpha, fitted, slope, sums[i], i)
