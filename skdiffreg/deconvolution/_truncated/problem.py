"""An operator together with the kind of basis in which it is truncated."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdiffreg._core.input.parameters import check_choice
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Basis, Count
from skdiffreg.deconvolution._blur.convolution import Convolution
from skdiffreg.deconvolution._blur.lanczos import bidiagonalise
from skdiffreg.deconvolution._blur.operators import Operator, zero_operator_error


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

    def tsvd(self, k: Count) -> Floats:
        """Return the TSVD solution ``z_k`` of eq. (18)."""
        return self.basis.combine(self.basis.kept(k), self.basis.coefficients(self.expanded, k))


@dataclass(frozen=True, eq=False)
class Truncation:
    """``per_axis`` is the square truncation, and ``lanczos`` gives each row its own basis."""

    operator: Operator
    per_axis: bool = False
    lanczos: bool = False

    def problems(self, rows: Floats, k: Count | None) -> list[TruncatedProblem]:
        """Factorise for up to ``k`` vectors, or for choosing ``k``, and expand each row."""
        operator, count = self.operator, k if isinstance(k, int) else None
        shared = None
        if not self.lanczos:
            shared = operator.factorise_per_axis() if self.per_axis else operator.factorise(count)
            if shared.max_k == 0:
                raise zero_operator_error()
        problems = []
        for row in rows:
            data = row.astype(np.float64, copy=False).reshape(operator.data_shape)
            basis = shared or bidiagonalise(operator, data, count)
            expanded = basis.expand(data)
            problems.append(TruncatedProblem(operator, data, basis, expanded))
        return problems

    def cap(self, k: Count, basis: Basis) -> Count:
        """Lower a ``k`` that exceeds the numerical rank, with a warning."""
        if self.lanczos:  # A row that exhausts its Krylov space sooner has simply converged.
            assert isinstance(k, int)
            capped: Count = min(k, *map(math.prod, (self.operator.shape, self.operator.data_shape)))
        else:
            capped = basis.cap(k)
        if capped != k:
            warn(
                f"k={k} is above the numerical rank of the operator, so k={capped} is used. "
                "Noise is amplified most there; consider k='auto'."
            )
        return capped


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
