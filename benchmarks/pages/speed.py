"""skdiffreg beside its peers, on one thread and at equal accuracy."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import skimage.data
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import orthogonal_mp

import skdiffreg as sd
from benchmarks.report import table
from benchmarks.timing import (
    best_time,
    duration,
    machine,
    optional,
    time_to_reach,
    times,
    warm_time,
)
from skdiffreg.datasets import make_doppler, make_ramps_and_edges
from skdiffreg.operators import (
    difference_matrix,
    gaussian_blur,
    gradient_matrix,
    green_matrix,
    hessian_matrix,
)

fastprox, condat_tv = optional("fastprox"), optional("condat_tv")


class Race(NamedTuple):
    work: str
    peer: str
    our_time: float
    peer_time: float | None = None
    our_excess: float = 0.0
    peer_excess: float = 0.0

    def row(self):
        if self.peer_time is None:
            return [self.work, self.peer, duration(self.our_time), "missing", "", ""]
        ratio = self.peer_time / self.our_time
        excess = " / ".join(
            f"{e:.0e}" if e > 1e-12 else "0" for e in (self.our_excess, self.peer_excess)
        )
        return [
            self.work,
            self.peer,
            duration(self.our_time),
            duration(self.peer_time),
            times(ratio),
            excess,
        ]


def race(work, peer, ours, theirs, objective, optimum=None):
    """Rate two (seconds, solution) pairs by one objective, against the lower or the optimum."""
    if theirs is None:
        return Race(work, peer, ours[0])
    found = [objective(np.asarray(solution)) for _, solution in (ours, theirs)]
    least = optimum or min(found)
    return Race(work, peer, ours[0], theirs[0], *(value / least - 1 for value in found))


def trend_objective(f, alpha, beta, order):
    def objective(u):
        misfit = np.sum((f - u) ** 2) + alpha * np.sum(np.diff(f - u) ** 2)
        return misfit / 2 + beta * np.abs(np.diff(u, order)).sum()

    return objective


def trend_model(f, alpha, beta, order):
    u = cp.Variable(f.size)
    cost = cp.sum_squares(f - u) / 2 + beta * cp.norm1(difference_matrix(f.size, order) @ u)
    if alpha:
        cost += alpha / 2 * cp.sum_squares(cp.diff(f - u))
    return cp.Problem(cp.Minimize(cost)), u


def solve(problem, unknown, solver=cp.CLARABEL, **options):
    problem.solve(solver, **options)
    return unknown.value


def direct():
    noisy, clean = make_doppler(1_000_000, random_state=0)
    for f, beta in [(noisy, 0.1), (noisy, 5), (noisy, 100), (noisy, 1000), (clean, 5)]:
        fitted = sd.L1GradientFitDenoiser(beta=beta, order=1).fit(f[None])
        ours = warm_time(lambda fitted=fitted, f=f: fitted.transform(f[None])[0])
        peers = {
            "fastprox `tv1d`": fastprox
            and warm_time(lambda f=f, beta=beta: fastprox.tv1d(f, beta, threads=1)),
            "`condat_tv`": condat_tv
            and warm_time(lambda f=f, beta=beta: condat_tv.tv_denoise(f, beta)),
        }
        for peer, theirs in peers.items():
            work = f"Order 1, 1,000,000 samples{' without noise' * (f is clean)}, beta {beta}"
            yield race(work, peer, ours, theirs, trend_objective(f, 0, beta, 1))


def trends():
    cases = [(100_000, alpha, beta, 2) for alpha in (0, 1.2) for beta in (7500, 5, 0.1)]
    # For each of the other orders: the beta that "auto" picks, rounded, and a far smaller one.
    cases += [(10_000, 1.2, beta, 1) for beta in (3, 0.3)]
    cases += [(10_000, 0, beta, 3) for beta in (300, 1)]
    cases += [(10_000, 0, beta, 4) for beta in (5000, 10)]
    for n, alpha, beta, order in cases:
        f = make_doppler(n, random_state=0)[0]
        ours = warm_time(
            lambda f=f, a=alpha, b=beta, m=order: sd.denoise(f, alpha=a, beta=b, order=m)
        )
        theirs = best_time(lambda case=(f, alpha, beta, order): solve(*trend_model(*case)))
        work = f"Order {order}, {n:,} samples, alpha {alpha}, beta {beta}"
        yield race(work, "cvxpy", ours, theirs, trend_objective(f, alpha, beta, order))


def many_rows():
    X = make_doppler(200)[1] + np.random.default_rng(0).normal(0, 0.2, (10_000, 200))
    fitted, sample = sd.L1GradientFitDenoiser(beta=1).fit(X[:10]), X[:500]
    seconds, rows = warm_time(lambda: fitted.transform(X))
    f = cp.Parameter(200)
    model = trend_model(f, 0, 1, 2)

    def reuse(row):
        f.value = row
        return solve(*model)

    for peer, each in [
        ("cvxpy, row by row", lambda row: solve(*trend_model(row, 0, 1, 2))),
        ("cvxpy, one model with a `Parameter`", reuse),
    ]:
        part, found = best_time(lambda each=each: np.array([each(row) for row in sample]))
        theirs = part * len(X) / len(sample), found
        work = "Order 2, 10,000 rows of 200 samples, beta 1"
        yield race(
            work,
            peer,
            (seconds, rows[: len(sample)]),
            theirs,
            trend_objective(sample, 0, 1, 2),
        )


def image_races(work, f, peers, **model):
    gradient = gradient_matrix(f.shape)
    L = gradient if model["order"] == 1 else hessian_matrix(f.shape)

    def objective(u):
        residual, differences = (f - u).ravel(), (L @ u.ravel()).reshape(-1, f.size)
        misfit = residual @ residual + model["alpha"] * np.sum((gradient @ residual) ** 2)
        return misfit / 2 + model["beta"] * np.linalg.norm(differences, axis=0).sum()

    optimum = objective(sd.denoise(f, tol=1e-7, max_iter=10**6, **model).values)
    ours = warm_time(lambda: sd.denoise(f, **model))
    for peer, run in peers:
        theirs = run and time_to_reach(run, lambda u: objective(u) / optimum - 1, 1e-4)
        yield race(work, peer, ours, theirs, objective, optimum)


def first_order_image():
    f = skimage.data.camera() + np.random.default_rng(0).normal(0, 25, (512, 512))

    def tv_iso(steps):
        return fastprox.tv_iso(f, 20.0, tol=1e-15, max_iter=steps, threads=1, warn=False)[0]

    peers = [
        ("fastprox `tv_iso`", fastprox and tv_iso),
        ("scikit-image", lambda steps: denoise_tv_chambolle(f, 20, eps=0, max_num_iter=steps)),
    ]
    yield from image_races("512 x 512, order 1, beta 20", f, peers, alpha=0, beta=20, order=1)


def second_order_image():
    f, model = make_ramps_and_edges(random_state=0)[0], {"alpha": 1.2, "beta": 50, "order": 2}

    def paper(steps):
        return sd.denoise(f, solver="chambolle", tol=1e-15, max_iter=steps, **model).values

    work = "256 x 256, order 2, alpha 1.2, beta 50"
    yield from image_races(work, f, [("Algorithm 3.1", paper)], **model)


def pursuit():
    f, atoms = make_doppler(4096, random_state=0)[0], green_matrix(4096, 2, "neumann")
    atoms = np.asfortranarray(atoms / np.linalg.norm(atoms, axis=0))
    ours = warm_time(lambda: sd.green_omp(f, 50, zero_sum=False, refine=None))
    seconds, coef = warm_time(lambda: orthogonal_mp(atoms, f - f.mean(), n_nonzero_coefs=50))
    theirs = seconds, f.mean() + atoms @ coef
    work = "Algorithm 4.1, 4,096 samples, 50 knots"
    yield race(work, "scikit-learn `orthogonal_mp`", ours, theirs, lambda u: np.sum((f - u) ** 2))


def deconvolution_race(work, fitted, b, vectors, coefficients, L, solvers):
    def reference(solver, options):
        z = cp.Variable(len(b))
        return solve(
            cp.Problem(cp.Minimize(cp.norm1(L @ z)), [vectors @ z == coefficients]),
            z,
            solver,
            **options,
        )

    ours = warm_time(lambda: fitted.transform(b[None])[0])
    timed = {
        name: best_time(lambda case=(name, options): reference(*case))
        for name, options in solvers.items()
    }
    fastest = min(timed, key=lambda name: timed[name][0])
    optimum = np.abs(L @ reference(cp.CLARABEL, {})).sum()
    return race(
        work,
        f"cvxpy ({fastest.title()})",
        ours,
        timed[fastest],
        lambda z: np.abs(L @ z).sum(),
        optimum,
    )


def signal_deconvolution():
    A = gaussian_blur(1000, 15, 60)
    b = A @ np.repeat([0, 2, 1, 3, 0, 1.5, 0, 1], 125) + np.random.default_rng(0).normal(
        0, 0.01, 1000
    )
    U, s, Vt = np.linalg.svd(A)
    fitted, solvers = sd.PPTSVD(A, 50).fit([b]), {cp.CLARABEL: {}, cp.HIGHS: {}}
    work = "PP-TSVD, 1,000 samples, k = 50"
    yield deconvolution_race(
        work, fitted, b, Vt[:50], (b @ U / s)[:50], difference_matrix(1000, 1), solvers
    )


def image_deconvolution():
    A, D, eye = gaussian_blur(32, 0.7, 3), difference_matrix(32, 1), sp.eye_array(32)
    b = (A @ make_ramps_and_edges((32, 32))[1] @ A.T).ravel() / 64
    U, s, Vt = np.linalg.svd(np.kron(A, A))
    fitted, L = (
        sd.PPTSVD((A, A), 201, image_shape=(32, 32)).fit([b]),
        sp.vstack([sp.kron(D, eye), sp.kron(eye, D)]),
    )
    solvers = {cp.CLARABEL: {"tol_gap_rel": 1e-4, "tol_gap_abs": 1e-4, "tol_feas": 1e-4}}
    yield deconvolution_race(
        "PP-TSVD, 32 x 32, k = 201", fitted, b, Vt[:201], (b @ U / s)[:201], L, solvers
    )


GROUPS = [
    direct,
    trends,
    many_rows,
    first_order_image,
    second_order_image,
    pursuit,
    signal_deconvolution,
    image_deconvolution,
]


def run():
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    header = ["Work", "Peer", "skdiffreg", "Peer's time", "Ratio", "Excess"]
    return f"""## Beside the peers

Each time is the shortest of up to 30 runs of the public call, input checks included, on one
thread and after compiling. "Excess" is how far the objective lies above the best known, for
skdiffreg and for the peer, recomputed from the returned values.

{table(header, [race.row() for group in GROUPS for race in group()])}

- Signals are `make_doppler`. cvxpy builds its model and solves it with Clarabel; for many rows,
  its time is that of 500 rows, scaled up.
- Images are scikit-image's camera with noise 25, and `make_ramps_and_edges`. skdiffreg runs
  until it has proved an excess below 1e-4. A peer is stopped, with hindsight, at the step where
  it gets there.
- `orthogonal_mp` has its dictionary ready, and both sides of PP-TSVD have the SVD.

{machine("cvxpy", "scikit-image", "fastprox", "condat_tv")}"""
