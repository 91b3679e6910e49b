"""The constraint ``V_k' z = c`` that every solver works on, and what a solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdiffreg._core.typing import Floats, Indices
from skdiffreg.deconvolution._blur.bases import Basis, Count, Projector
from skdiffreg.deconvolution._truncated.penalty import Penalty

# A unit polynomial whose kept coefficients are smaller than this is not fixed by the data.
UNSEEN = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class TruncatedSolution:
    """A solution on the basis's own domain; ``warm`` lets a solve for a larger ``k`` resume."""

    values: Floats
    objective: float
    dual_gap: float = 0.0
    n_iter: int = 0
    converged: bool = True
    knots: Indices | None = None
    warm: tuple[np.ndarray, ...] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """The part of the constraint that does not depend on the data, for one ``k``.

    Attributes
    ----------
    kept : ndarray of int
        The positions of the fixed coefficients in the basis.
    polynomials : ndarray of shape (r, n)
        A basis of the polynomials that cost nothing and that the kept vectors see.
    footprints : ndarray of shape (r, len(kept))
        Their kept coefficients; the rows are orthonormal.
    fit : ndarray of shape (r, len(kept))
        The map from coefficients to the polynomial that fits the data best.
    """

    kept: Indices
    polynomials: Floats
    footprints: Floats
    fit: Floats


def make_constraint(basis: Basis, penalty: Penalty, k: Count) -> Constraint:
    """Work out how the free polynomials meet the first ``k`` vectors."""
    kept, free = basis.kept(k), penalty.polynomials
    overlap = np.array([basis.analyse(row.reshape(basis.shape))[kept] for row in free])
    u, sizes, footprints = np.linalg.svd(overlap.reshape(len(free), len(kept)), full_matrices=False)
    seen = sizes > UNSEEN
    weights = basis.singular_values[kept] / basis.singular_values.max(initial=0)
    q, r = np.linalg.qr((footprints[seen] * weights).T)
    return Constraint(
        kept=kept,
        polynomials=(u[:, seen] / sizes[seen]).T @ free,
        footprints=footprints[seen],
        fit=np.linalg.solve(r, q.T) * weights,
    )


class DualBound:
    """Lower bounds on ``min |L z|_1`` subject to ``V_k' z = V_k' z_k``, from any dual guess.

    If ``|y|_inf <= 1`` and ``L' y`` lies in the range of ``V_k``, then every feasible ``z`` has
    ``|L z|_1 >= <y, L z> = <L' y, z_k>``. A guess is moved into that subspace, and then shrunk
    into the box.
    """

    def __init__(
        self, basis: Basis, penalty: Penalty, constraint: Constraint, project: Projector
    ) -> None:
        self._penalty, self._project = penalty, project
        self._shadows = [basis.combine(constraint.kept, row) for row in constraint.footprints]

    def repair(self, dual: Sequence[Floats]) -> list[Floats]:
        """Return a dual nearby, whose ``L' y`` lies in the range of ``V_k``."""
        source = self._penalty.adjoint(dual)
        excess = source - self._project(source)
        # What remains must be orthogonal to the polynomials, like every L' y.
        for shadow in self._shadows:
            excess += np.vdot(shadow, source) * shadow
        change = self._penalty.solve_adjoint(excess)
        return [part - delta for part, delta in zip(dual, change, strict=True)]

    def polish(self, dual: Sequence[Floats], n_steps: int) -> Sequence[Floats]:
        """Bring a dual closer to both the box and the subspace, by alternating with momentum."""
        ahead = dual
        for step in range(n_steps):
            clipped = [part.clip(-1, 1) for part in self.repair(ahead)]
            momentum = step / (step + 3)
            ahead = [new + momentum * (new - old) for new, old in zip(clipped, dual, strict=True)]
            dual = clipped
        return ahead

    def lower_bound(self, dual: Sequence[Floats], differences: Sequence[Floats]) -> float:
        """Return a bound on the optimum, given ``L z`` for any feasible ``z``."""
        repaired = self.repair(dual)
        value = sum(np.vdot(y, d) for y, d in zip(repaired, differences, strict=True))
        size = max((np.abs(part).max() for part in repaired), default=0.0)
        return float(value / size) if value > 0 else 0.0
