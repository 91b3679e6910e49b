"""The flat images, which have no penalty: constants, and planes where the border is free."""

import numpy as np
import scipy.optimize

from skdiffreg._core.typing import Floats
from skdiffreg.denoising._images.layout import CHANNEL, SPACE, inside
from skdiffreg.denoising._images.problem import ImageProblem

# Heavier pixels than this would make the equations of a plane singular.
_HEAVIEST = 1e10


def flat_basis(problem: ImageProblem) -> list[Floats]:
    """Return the flat images that span the rest; they broadcast against the data."""
    basis: list[Floats] = [np.ones((1, 1, 1, 1))]
    shape = inside(problem.data).shape
    for axis in problem.layout.axes if problem.layout.free else ():
        if shape[axis] > 1:
            basis.append(np.linspace(-1, 1, shape[axis]).reshape(-1, *[1] * (3 - axis)))
    return basis


def moments(basis: list[Floats], values: Floats) -> Floats:
    """Return the product of each channel (first axis) with each flat image (second)."""
    return np.stack([np.sum(values * image, axis=SPACE) for image in basis], axis=-1)


def combine(basis: list[Floats], coefficients: Floats) -> Floats:
    """Return the flat image that has a row of coefficients for each channel."""
    return np.asarray(sum(image * coefficients[:, [k]] for k, image in enumerate(basis)))


def weighted_projection(basis: list[Floats], weights: Floats, values: Floats) -> Floats:
    """Return the coefficients of the flat image that, times ``weights``, has these moments."""
    weights = np.broadcast_to(weights, values.shape)
    gram = np.stack([moments(basis, weights * image) for image in basis], axis=-1)
    inverse = np.linalg.pinv(gram, rcond=1e-14, hermitian=True)
    return np.einsum("cab,cb->ca", inverse, moments(basis, values))


def best_flat(problem: ImageProblem, alpha: float) -> tuple[Floats, float]:
    """Return the flat image of least objective, to broadcast against the data, and that."""
    basis, data, weights = flat_basis(problem), inside(problem.data), inside(problem.weights)
    if problem.plain and len(basis) == 1 and not (alpha or problem.weighted):
        # Without temporaries, which a volume has no room for.
        mean = data.mean(axis=SPACE, keepdims=True)
        squares = np.einsum("ijkl,ijkl", data, data) - data.size * np.mean(mean**2)
        return mean, float(squares) / 2
    if len(basis) > 1:
        weights = np.minimum(weights, _HEAVIEST)
    coefficients = weighted_projection(basis, weights, weights * inside(problem.start()))
    if not problem.plain or (alpha and len(basis) > 1):
        coefficients = _polish(problem, alpha, basis, coefficients)
    image = np.clip(combine(basis, coefficients), *problem.box)
    return image, _fit(problem, alpha, image)[0]


def _fit(problem: ImageProblem, alpha: float, image: Floats) -> tuple[float, Floats]:
    """Return the objective without its penalty, and its gradient."""
    f, w, loss = inside(problem.data), inside(problem.weights), problem.loss
    value, gradient = np.sum(loss.excess(f, image, w)), loss.derivative(f, image, w)
    if alpha:
        misfit = problem.layout.penalty(1).apply(image - f)
        flux = alpha * problem.edge_weights * misfit
        value += np.sum(flux * misfit) / 2
        gradient += problem.layout.penalty(1).adjoint(flux)
    return float(value), gradient


def _polish(problem: ImageProblem, alpha: float, basis: list[Floats], start: Floats) -> Floats:
    """Minimise over the few coefficients. A plane keeps its bounds if its corners do."""
    size = _fit(problem, alpha, combine(basis, start))[0]
    if size < problem.total_weight * 1e-28:
        return start

    def objective(x: Floats) -> tuple[float, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):  # A trial step may go too far.
            value, gradient = _fit(problem, alpha, combine(basis, x.reshape(start.shape)))
            return value / size, moments(basis, gradient).ravel() / size

    corners = np.unique(
        np.array([[1, y, x] for y in (-1, 1) for x in (-1, 1)])[:, : len(basis)], axis=0
    )
    within = scipy.optimize.LinearConstraint(
        np.kron(np.eye(problem.data.shape[CHANNEL]), corners), *problem.box
    )
    constraints = [] if np.isinf(problem.box).all() else [within]
    found = scipy.optimize.minimize(
        objective, start.ravel(), jac=True, method="SLSQP", constraints=constraints, tol=1e-14
    )
    return found.x.reshape(start.shape) if np.isfinite(found.fun) else start
