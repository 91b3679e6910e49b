"""Running a solver until its result is proved."""

import math
from collections.abc import Sequence

import numpy as np

from skdiffreg._core.running.parallel import Run, progress_bar
from skdiffreg._core.solving.settings import Settings
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._penalised.certificate import lower_bound, prove
from skdiffreg.deconvolution._penalised.pieces import find_breaks, snap
from skdiffreg.deconvolution._penalised.problem import (
    LowerBound,
    Multipliers,
    PenalisedProblem,
    PenalisedSolution,
    Proof,
)
from skdiffreg.deconvolution._penalised.solvers.interior_point import BlurSystem
from skdiffreg.deconvolution._penalised.solvers.reference import solve_with_cvxpy
from skdiffreg.deconvolution._penalised.solvers.splitting import Splitting

_SIGNAL_TOL, _IMAGE_TOL = 1e-6, 5e-3
_EXACT = 1e-9  # A gap at which a simpler solution is taken in place of a closer one.
_SIGNAL_STEPS, _IMAGE_STEPS = 300, 20_000
_PATIENCE = 6  # Steps of the interior-point method that may pass without a better proof.
_FIRST_CHECK = 40
_SINGLE_STEPS = 600  # A solve that needs more goes on in double precision.


def solve(
    problem: PenalisedProblem,
    beta: float,
    settings: Settings,
    run: Run,
    start: Splitting | None = None,
) -> PenalisedSolution:
    """Solve a problem, from what an earlier solve of it has left, if that is given."""
    tol = settings.tol or default_tol(problem)
    if settings.solver == "cvxpy" and not _pinned(problem):
        z, multipliers, n_iter = solve_with_cvxpy(problem, beta, settings.tol, settings.max_iter)
        proof = prove(problem, beta, z, lower_bound(problem, beta, multipliers))
        return _finish(problem, beta, z, multipliers, proof, tol, n_iter)
    if problem.is_signal:
        return solve_signals([problem], np.array([beta]), settings, run)[0]
    if (flat := _try_flat(problem, beta, min(tol, _EXACT))) is not None:
        return flat
    if start is None or not np.array_equal(start.problem.misfit.data, problem.misfit.data):
        start = Splitting(problem, beta)
    start.problem = problem  # Its background may differ.
    return _solve_image(start, beta, tol, settings, run)


def solve_signals(
    problems: Sequence[PenalisedProblem], betas: Floats, settings: Settings, run: Run
) -> list[PenalisedSolution]:
    """Solve signals with the same model and gaps together; one with saturated samples, alone."""
    tol = settings.tol or _SIGNAL_TOL
    solutions = {}
    blocks: dict[bool, list[int]] = {}  # In a row's own units, a tiny beta may have become 0.
    for row, beta in enumerate(betas.tolist()):
        if (flat := _try_flat(problems[row], beta, min(tol, _EXACT))) is None:
            blocks.setdefault(beta > 0, []).append(row)
        else:
            solutions[row] = flat
    for rows in blocks.values():
        system = BlurSystem([problems[row] for row in rows], betas[rows])
        solutions.update(zip(rows, _iterate(system, tol, settings, run), strict=True))
    return [solutions[row] for row in range(len(problems))]


def default_tol(problem: PenalisedProblem) -> float:
    """Return the relative gap that counts as converged."""
    if problem.is_signal:
        return _SIGNAL_TOL
    # Pixels without counts add nothing to the deviance, but need no more care than others.
    lit = np.count_nonzero(problem.misfit.data) / problem.n_known if problem.has_counts else 1.0
    return _IMAGE_TOL / max(float(lit), 0.1)


def _pinned(problem: PenalisedProblem) -> bool:
    """Tell whether the bounds leave no choice."""
    low, high = problem.low, problem.high
    return low is not None and high is not None and bool((low == high).all())


def _try_flat(problem: PenalisedProblem, beta: float, tol: float) -> PenalisedSolution | None:
    """Prove directly that nothing is worth a penalty, which iterations are slow to find."""
    pinned, data = _pinned(problem), problem.misfit.data
    if max(problem.radii(beta)) < 0.1 and data.max() > data.min() and not pinned:
        return None
    z = problem.flat()
    y = problem.misfit.gradient(problem.expected(z))
    p = [0 * penalty.apply(z) for penalty in problem.penalties]
    s = None
    if problem.bounded:
        s = (z == problem.high).astype(np.float64) - (z == problem.low)
        s *= np.maximum(s * -problem.forward.adjoint(y), 0)
    multipliers = Multipliers(y, p, s)
    bound = LowerBound(math.inf) if pinned else lower_bound(problem, beta, multipliers)
    proof = prove(problem, beta, z, bound)
    return _finish(problem, beta, z, multipliers, proof, tol, 0) if proof.meets(tol) else None


def _iterate(
    system: BlurSystem, tol: float, settings: Settings, run: Run
) -> list[PenalisedSolution]:
    """Step each row until it is proved, or its proofs stop improving."""
    most = settings.max_iter or _SIGNAL_STEPS
    # A step or two beyond the default settle the knots. Rounding allows more to short signals.
    aim = settings.tol or min(max(1e-16 * system.z.shape[1] ** 2, 1e-12), 1e-8)
    method = system.start_method()
    best: dict[int, PenalisedSolution] = {}
    is_running = np.ones(system.n_rows, bool)
    with progress_bar(run, None, "step") as bar:
        for n_iter in range(1, most + 1):
            is_stuck = ~(method.step() > 1e-8)
            bar.update()
            # Beside a large penalty, the misfit still has to be right.
            misfits, penalties = system.costs()
            is_far = method.complementarity > np.maximum(aim * (misfits + 1e-6 * penalties), 1e-25)
            due = (is_running & (~is_far | is_stuck | (n_iter == most))).nonzero()[0]
            if not len(due):
                continue
            for row, multipliers in zip(due.tolist(), system.multipliers(method, due), strict=True):
                problem = system.problems[row]
                beta = float(system.betas[row])
                z = problem.clip(system.z[[row]])
                proof = prove(problem, beta, z, lower_bound(problem, beta, multipliers))
                found = _finish(problem, beta, z, multipliers, proof, tol, n_iter)
                if row not in best or found.proof.gap < best[row].proof.gap:
                    best[row] = found
                patience = 1 if best[row].converged else _PATIENCE
                if (
                    best[row].proof.meets(aim)
                    or is_stuck[row]
                    or n_iter - best[row].n_iter >= patience
                ):
                    is_running[row] = False
            system.running = is_running.nonzero()[0]
            if not len(system.running):
                break
    return [best[row] for row in range(system.n_rows)]


def _solve_image(
    state: Splitting, beta: float, tol: float, settings: Settings, run: Run
) -> PenalisedSolution:
    problem, most = state.problem, settings.max_iter or _IMAGE_STEPS
    n_iter, check, bound = 0, _FIRST_CHECK, LowerBound(0.0)
    with progress_bar(run, None, "step") as bar:
        while True:
            state.retune(beta)
            for _ in range(min(check, most) - n_iter):
                state.advance(1)
                bar.update()
            n_iter = min(check, most)
            bound = max(bound, lower_bound(problem, beta, state.multipliers()))
            proof = prove(problem, beta, state.z, bound)
            bar.set_postfix(gap=f"{proof.gap / (proof.objective or 1):.1e}")
            aim = settings.tol or tol * _strictness(proof)
            if proof.meets(tol):
                most = min(most, 2 * n_iter)  # The stricter aim is worth no more than that.
            if proof.meets(aim) or n_iter == most:
                return PenalisedSolution(
                    z=state.z, proof=proof, converged=proof.meets(tol), n_iter=n_iter
                )
            if n_iter >= _SINGLE_STEPS:
                state.use_double()
            # A proof costs several steps. The gap falls about like the cube of their number.
            lag = proof.gap / (aim * proof.objective)
            check = round(n_iter * min(max(lag ** (1 / 3), 1.2), 2.0))


def _strictness(proof: Proof) -> float:
    """Tighten the default tolerance where the penalty dwarfs the misfit, and with it the noise."""
    return min(max(4 * proof.misfit / (proof.objective or 1), 0.1), 1.0)


def _finish(
    problem: PenalisedProblem,
    beta: float,
    z: Floats,
    multipliers: Multipliers,
    proof: Proof,
    tol: float,
    n_iter: int,
) -> PenalisedSolution:
    """Find a signal's knots, and make its pieces exact if the proof survives that."""
    breaks = None
    for caution in (1, 1e3, 1e6) if problem.is_signal else ():
        breaks = find_breaks(problem, beta, z, multipliers, caution)
        snapped = problem.clip(snap(z, problem.penalties[-1].order, breaks[-1]))
        other = prove(problem, beta, snapped, proof.bound)
        if other.gap <= 2 * proof.gap or other.meets(min(tol, _EXACT)):
            z, proof = snapped, other
            break
    return PenalisedSolution(
        z=z, proof=proof, converged=proof.meets(tol), n_iter=n_iter, breaks=breaks
    )
