"""An operator together with the kind of basis in which it is truncated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.norms import norm
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import EPS, Basis, Count
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._blur.lanczos import LanczosBasis, bidiagonalise
from skdiffreg.deconvolution._blur.operators import Operator, zero_operator_error
from skdiffreg.deconvolution._blur.trends import fit_polynomial

_DOMINANT = 30  # A trend this many times larger than the rest of the data hides it.


@dataclass(frozen=True, eq=False)
class TruncatedProblem:
    """One signal or image of data, with its basis and its expansion ``U' data`` in it."""

    operator: Operator
    data: Floats
    basis: Basis
    expanded: Floats

    @property
    def boundary(self) -> str | None:
        """The boundary of a blur that has one."""
        return self.operator.boundary if isinstance(self.operator, Convolution) else None

    def with_data(self, data: Floats) -> "TruncatedProblem":
        """Return the problem of other data in the same basis."""
        return replace(self, data=data, expanded=self.basis.expand(data))

    def without_trend(self, order: int) -> "TruncatedProblem":
        """Take out a polynomial that the penalty ignores, if it dwarfs the rest of the data.

        No solution's residual changes. The sizes of the components would show little but the way
        in which the blur bends that polynomial at the border.
        """
        basis, blur = self.basis, self.operator.apply
        if basis.extension is not None:
            order = min(order, max(basis.extension.order, 1))
        if order == 0 or isinstance(basis, LanczosBasis):  # Lanczos vectors change with the data.
            return self
        gain = basis.singular_values.max()
        trend = blur(fit_polynomial(blur, gain, basis.shape, order, self.data))
        rest, size = self.data - trend, norm(trend)
        return self.with_data(rest) if 8 * EPS * size < norm(rest) < size / _DOMINANT else self

    def tsvd(self, k: Count) -> Floats:
        """Return the TSVD solution ``z_k`` of eq. (18)."""
        return self.basis.combine(self.basis.kept(k), self.basis.coefficients(self.expanded, k))


@dataclass(frozen=True, eq=False)
class Truncation:
    """``per_axis`` is the square truncation, and ``lanczos`` gives each row its own basis."""

    operator: Operator
    per_axis: bool = False
    lanczos: bool = False

    def factorise(self, k: Count | None) -> Basis:
        """Return the singular vectors for up to ``k``, or enough of them to choose it."""
        count = k if isinstance(k, int) else None
        basis = (
            self.operator.factorise_per_axis() if self.per_axis else self.operator.factorise(count)
        )
        if basis.max_k == 0:
            raise zero_operator_error()
        return basis

    def problems(
        self, rows: Iterable[Floats], k: Count | None, shared: Basis | None = None
    ) -> list[TruncatedProblem]:
        """Expand each row: in the ``shared`` basis, if `factorise` has found that already."""
        operator, count = self.operator, k if isinstance(k, int) else None
        if shared is None and not self.lanczos:
            shared = self.factorise(k)
        problems = []
        for row in rows:
            data = row.astype(np.float64, copy=False).reshape(operator.data_shape)
            basis = shared or bidiagonalise(operator, data, count)
            expanded = basis.expand(data)
            problems.append(TruncatedProblem(operator, data, basis, expanded))
        return problems

    def cap(self, k: Count, basis: Basis) -> Count:
        """Lower a ``k`` that exceeds the numerical rank."""
        if not self.lanczos:
            return basis.cap(k)
        assert isinstance(k, int)  # A row that exhausts its Krylov space sooner has converged.
        return min(k, *map(math.prod, (self.operator.shape, self.operator.data_shape)))


def make_truncation(operator: Operator, truncation: Any, basis: Any, order: int = 0) -> Truncation:
    """Check how an operator is to be truncated, for a penalty on differences of ``order``."""
    if isinstance(operator, Convolution):
        operator = replace(operator, trend_order=order)
    square = check_choice(truncation, "truncation", ("largest", "square")) == "square"
    lanczos = check_choice(basis, "basis", ("svd", "lanczos")) == "lanczos"
    per_axis = square and len(operator.shape) == 2  # With one axis, both ways agree.
    if per_axis and lanczos:
        raise ValueError(
            "truncation='square' counts singular vectors per axis, and Lanczos vectors have no "
            "axes. Use basis='svd' or truncation='largest'."
        )
    return Truncation(operator, per_axis, lanczos)
