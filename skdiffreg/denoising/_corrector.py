"""The transformer that subtracts each spectrum's baseline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._core.input.arrays import check_weights
from skdiffreg._core.input.positions import Grid, make_grid
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, RowTransformer, learning_sample
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._baseline import ADVICE, PeakedSignal, check_width


class BaselineCorrector(RowTransformer):
    """Subtract from each row the smooth baseline under its peaks. A gap stays NaN.

    Parameters
    ----------
    width : float or "auto", default="auto"
        The width at its base of the widest peak, in units of the positions. With ``"auto"``, `fit`
        measures the peaks of at most 16 rows.
    positions : array-like of shape (n_features,), optional
        The wavenumbers, which may be uneven or falling.
    weights : array-like of shape (n_features,), optional
        One for each sample, and the same for all rows. 0 leaves a sample out of the baseline.
    axis, n_jobs, verbose
        As for `L1GradientFitDenoiser`.

    Attributes
    ----------
    width_ : float
        The width that `transform` uses.
    objective_, knots_, n_iter_, n_features_in_, feature_names_in_
        As for `L1GradientFitDenoiser`, of the baselines.

    See Also
    --------
    baseline : The baseline of one spectrum, and its peaks.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import BaselineCorrector
    >>> x = np.linspace(0, 1, 200)
    >>> peak = np.exp(-(((x - 0.5) / 0.02) ** 2))
    >>> corrected = BaselineCorrector().fit_transform([peak + 4 * x, 2 * peak - x**2])
    >>> np.allclose(corrected, [peak, 2 * peak], atol=0.01)
    True
    """

    def __init__(
        self,
        width: float | Literal["auto"] = "auto",
        *,
        positions: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.width = width
        self.positions = positions
        self.weights = weights
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _reader(self) -> Callable[[Floats], PeakedSignal]:
        return partial(_read, make_grid(self.positions, self._row_length), self.weights)

    def _learn(self, rows: Floats, run: Run) -> None:
        widths = (self._reader()(row).measure_width() for row in learning_sample(rows))
        self.width_ = check_width(self.width) or float(np.median(list(widths)))

    def _block_solver(self) -> BlockSolver:
        return partial(_correct, self._reader(), self.width_)

    def _criterion(self, rows: Floats) -> Floats:
        # Without the truth, all that shows is a baseline that cuts through the data.
        return np.nanmean(np.minimum(self._output(self._solve(rows)), 0) ** 2, axis=1)

    def _learned_params(self) -> dict[str, Any]:
        return {"width": self.width_}

    def _convergence_advice(self) -> str:
        return ADVICE


def _read(grid: Grid | None, weights: Any, row: Floats) -> PeakedSignal:
    return PeakedSignal.of(row, grid, check_weights(weights, row))


def _correct(read: Callable[[Floats], PeakedSignal], width: float, rows: Floats, run: Run) -> Batch:
    batch = Batch.of([read(row).baseline(width) for row in rows])
    return replace(batch, outputs=rows - batch.values)
