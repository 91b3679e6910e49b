"""From the options of a truncated method to its problems: what all three functions do first."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from skdiffreg._auto.decide import Decision
from skdiffreg._auto.findings import report
from skdiffreg._core.interface.results import noise_fields
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.deconvolution._blur.bases import Basis, Count
from skdiffreg.deconvolution._blur.operators import Matrix
from skdiffreg.deconvolution._results import PPTSVDResult
from skdiffreg.deconvolution._review import review_boundary, review_psf
from skdiffreg.deconvolution._truncated.problem import TruncatedProblem, Truncation
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, check_count, make_solver
from skdiffreg.deconvolution._tuning.truncated import ComponentMethod


class Settled(NamedTuple):
    """A decision, with the first example as it is to be solved."""

    decision: Decision
    strength: Any
    data: Floats
    defects: Mask

    def fields(self) -> dict[str, Any]:
        """Return what a result reports of the decision."""
        decision = self.decision
        return {"params": decision.params, "defects": self.defects, **noise_fields(decision.noise)}


def settle(method: ComponentMethod, examples: Sequence[Floats], run: Run) -> Settled:
    """Decide what is ``"auto"``, and report what is ambiguous."""
    review_psf(method.blur, is_automatic=method.options.strength is None)
    decision = method.settle(examples, run)
    report(decision.findings)
    strength = decision.value(method.strength_name, method.options.strength)
    return Settled(decision, strength, *decision.clean(method, examples[0]))


def check_given_k(method: ComponentMethod, k: Count | None) -> None:
    """Refuse data or a ``k`` past the limits of PP-TSVD, before a costly basis is found."""
    blur, truncation = method.blur, method.truncation({})
    settings = method.options.solver_settings(blur.shape, method.options.order or 0)
    # A psf's basis is quick, and its numerical rank may yet bring k within the limits.
    is_costly = isinstance(blur, Matrix) or truncation.lanczos
    if isinstance(k, int) and is_costly and not truncation.per_axis:
        check_count(settings, blur.shape, min(k, *map(math.prod, (blur.shape, blur.data_shape))))


def cap_k(truncation: Truncation, k: Count, basis: Basis) -> Count:
    """Lower a ``k`` that exceeds the numerical rank, with a warning."""
    capped = truncation.cap(k, basis)
    if capped != k:
        warn(
            f"k={k} is above the numerical rank of the operator, so k={capped} is used. "
            "Noise is amplified most there; consider k='auto'."
        )
    return capped


def review_stated_boundary(
    method: ComponentMethod,
    problem: TruncatedProblem,
    values: Floats,
    solve: Callable[[TruncatedProblem], Floats],
    order: int = 0,
) -> None:
    """Warn if the data contradicts a given boundary. ``solve`` returns the margin too."""
    if method.options.boundary is None and method.options.strength is None:
        return

    def solve_unknown() -> Floats:
        [other] = method.problems([problem.data], {"boundary": "unknown", "order": order})
        return solve(other)[other.basis.window()][None]

    review_boundary(problem.operator, problem.data[None], values[None], solve_unknown)


def review_pptsvd(method: ComponentMethod, problem: TruncatedProblem, result: PPTSVDResult) -> None:
    """Review the boundary of a result of PP-TSVD, by a rough solve."""
    assert result.order is not None
    rough = TruncatedSettings(
        result.order, tol=0.05, max_iter=None if problem.data.ndim == 1 else 200
    )

    def solve(other: TruncatedProblem) -> Floats:
        solver = make_solver(rough, other.basis, same_share(result.k, other))
        return solver.solve(other.expanded, Run()).values

    review_stated_boundary(method, problem, result.values, solve, result.order)


def same_share(k: Count, problem: TruncatedProblem) -> Count:
    """Return the count of an extended problem that keeps about the frequencies of ``k``."""
    return (
        k
        if isinstance(k, tuple)
        else max(min(round(k / problem.basis.share), problem.basis.max_k), 1)
    )
