"""What the interior-point method's systems for blocks of signals have in common."""

import numpy as np

from skdiffreg._core.solving.interior_point import InteriorPoint, NewtonSystem
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._signals.kernels import iterates

# By the level of z, the weights and each row's targets of its ``w (z - t)^2 / 2``.
Squares = dict[int, tuple[Floats, Floats]]


class LevelSystem(NewtonSystem):
    """The arguments are the unknowns ``z[row, level, node]``, and the smooth part is squares.

    `solve` leaves its step in ``scratch``, in place of the right-hand side.
    """

    def __init__(self, z: Floats, squares: Squares) -> None:
        self.z = z
        self.arguments = z.ravel()
        self.squares = squares
        self.n_rows = len(z)
        self.running = np.arange(len(z))
        self.scratch = np.empty(z.shape)

    def smooth_curvatures(self) -> Floats:
        self.scratch.fill(0)
        for level, (weights, _) in self.squares.items():
            self.scratch[:, level] = weights
        return self.scratch.ravel()

    def smooth_right_side(self) -> Floats:
        self.scratch.fill(0)
        for level, (weights, targets) in self.squares.items():
            iterates.set_descent(self.running, level, weights, targets, self.z, self.scratch)
        return self.scratch.ravel()

    def advance(self, lengths: Floats) -> None:
        iterates.advance(lengths, self.scratch, self.z)

    def make_stationary(self, method: InteriorPoint) -> tuple[Floats, Floats]:
        """Find the least change that makes the duals stationary, in the last Newton's metric.

        Returns the ``z`` whose slopes are the squares' duals, and the change of the other duals.
        """
        at = method.terms.at
        right = self.smooth_right_side()
        right -= np.bincount(at, method.state.dual, len(right))
        step = self.solve(right)
        return self.z + step.reshape(self.z.shape), method.state.curvature * step[at]
