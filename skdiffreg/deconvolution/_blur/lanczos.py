"""Lanczos vectors in place of singular vectors, as the end of the paper's section 5 proposes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from skdiffreg._core.running.parallel import checkpoint
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Count, MatrixBasis
from skdiffreg.deconvolution._blur.operators import MAX_VECTOR_ENTRIES, Operator, check_vector_count

AUTO_STEPS = 100
_BREAKDOWN = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class LanczosBasis(MatrixBasis):
    """The bidiagonalisation ``A V = U B`` that starts from one row of data, and serves only it.

    The first ``k`` coefficients are those of step ``k`` of LSQR.
    """

    operator: Operator
    bidiagonal: Floats

    @property
    def is_full_svd(self) -> bool:
        return False

    def coefficients(self, expanded: Floats, k: Count) -> Floats:
        steps = len(self.kept(k))
        q, r = np.linalg.qr(self.bidiagonal[: steps + 1, :steps])
        return np.linalg.solve(r, q[0] * expanded[0])

    def dof(self, k: Count) -> float:
        """Sum LSQR's filter factors over the spectrum; it fits far more than ``k`` dimensions."""
        steps = len(self.kept(k))
        if steps == 0:
            return 0.0
        ritz = scipy.linalg.svdvals(self.bidiagonal[: steps + 1, :steps])
        nodes, counts = self._spectrum
        ratios = np.minimum(nodes, ritz[-1])[:, None] / ritz
        fitted = float(counts @ (1 - np.prod(1 - ratios**2, axis=1)))
        return max(self.dof_per_component * fitted, steps)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """Return Gauss quadrature nodes and weights that stand for all the singular values."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self.operator.data_shape)
        steps = min(AUTO_STEPS, _affordable_steps(self.operator))
        left, nodes, _ = np.linalg.svd(bidiagonalise(self.operator, probe, steps).bidiagonal)
        return nodes, probe.size * left[0, : len(nodes)] ** 2


def bidiagonalise(operator: Operator, data: Floats, n_steps: int | None) -> LanczosBasis:
    """Run Golub-Kahan bidiagonalisation, stopping early if the Krylov space is exhausted."""
    operator, extension = operator.enclose()
    data = data if extension is None else extension.fill(data)
    m, n = data.size, math.prod(operator.shape)
    steps = min(n_steps or min(AUTO_STEPS, _affordable_steps(operator)), m, n)
    check_vector_count(steps, max(m, n), "Lower k, or use basis='svd' with psf= or (A, A_bar).")
    left, right = np.zeros((steps + 1, m)), np.zeros((steps, n))
    bidiagonal = np.zeros((steps + 1, steps))
    _append_orthonormal(left, 0, data.ravel(), 0.0)
    done, floor = 0, 0.0
    while done < steps:
        checkpoint()
        backward = operator.adjoint(left[done].reshape(operator.data_shape)).ravel()
        bidiagonal[done, done] = _append_orthonormal(right, done, backward, floor)
        if bidiagonal[done, done] == 0:
            break
        forward = operator.apply(right[done].reshape(operator.shape)).ravel()
        floor = max(floor, _BREAKDOWN * scipy.linalg.norm(forward))
        bidiagonal[done + 1, done] = _append_orthonormal(left, done + 1, forward, floor)
        done += 1
    return LanczosBasis(
        shape=operator.shape,
        singular_values=np.ones(done),
        ranking=np.arange(done),
        complete=done < steps or done == min(m, n),
        extension=extension,
        left=left[:1].copy(),
        right=right[:done],
        operator=operator,
        bidiagonal=bidiagonal[: done + 1, :done],
    )


def _affordable_steps(operator: Operator) -> int:
    longest = max(math.prod(operator.shape), math.prod(operator.data_shape))
    return max(1, MAX_VECTOR_ENTRIES // longest)


def _append_orthonormal(rows: Floats, count: int, vector: Floats, floor: float) -> float:
    """Store what is new in ``vector`` as row ``count``; return its norm, or 0 below ``floor``."""
    for _ in range(2):  # One pass leaves rounding errors that grow from step to step.
        vector = vector - (rows[:count] @ vector) @ rows[:count]
    norm = float(scipy.linalg.norm(vector))
    if norm <= floor:
        return 0.0
    rows[count] = vector / norm
    return norm
