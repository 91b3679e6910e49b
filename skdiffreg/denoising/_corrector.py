"""The transformer that subtracts each spectrum's baseline."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._core.input.positions import Grid, make_grid
from skdiffreg._core.interface.results import Batch
from skdiffreg._core.interface.transformer import BlockSolver, RowTransformer, learning_sample
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats
from skdiffreg.denoising._baseline import ADVICE, BaselineModel, Direction, settle_baseline


class BaselineCorrector(RowTransformer):
    """Subtract from each row the smooth baseline under its peaks. A gap stays NaN.

    `fit` decides what is ``"auto"`` from at most 16 rows, and all rows then share it.

    Parameters
    ----------
    width : float or "auto", default="auto"
        The width of the wider peaks at their base, in units of the positions. A number without a
        ``stiffness`` selects the trend filter of `baseline`, for peaks of one direction.
    direction : {"auto", "up", "down", "both"}, default="auto"
        Where the peaks point. Beside a given ``width``, ``"auto"`` is ``"up"``.
    stiffness : float or "auto", default="auto"
        The length over which the baseline's spline averages, in units of the positions. More
        gives a straighter baseline, up to half their span.
    positions : array-like of shape (n_features,), optional
        The wavenumbers, which may be uneven or falling.
    weights : array-like of shape (n_features,), optional
        One for each sample, and the same for all rows. 0 leaves a sample out of the baseline.
    axis : {1, 0, -1}, default=1
        The spectra are the rows of ``X``, its columns, or the lines along its last axis.
    n_jobs : int, optional
        The number of threads that share the rows.
    verbose : int, default=0
        If positive, a progress bar is shown.

    Attributes
    ----------
    width_ : float
        The width that `transform` uses.
    direction_ : {"up", "down", "both"}
        The direction that it uses.
    stiffness_ : float or None
        The stiffness that it uses, or None for the trend filter.
    objective_, knots_
        For each training row, those of its `BaselineResult`.
    n_iter_ : int
        The most iterations that a training row took.
    n_features_in_, feature_names_in_
        The number of columns in `fit`, and their names if they had any.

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
        direction: Direction = "auto",
        stiffness: float | Literal["auto"] = "auto",
        positions: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        axis: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.width = width
        self.direction = direction
        self.stiffness = stiffness
        self.positions = positions
        self.weights = weights
        self.axis = axis
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Fits of 0.3 are trend filters under peaks that point up.
        if "width_" in state and "direction_" not in state:
            added: dict[str, Any] = {"direction_": "up", "stiffness_": None}
            if "_columns_" in state:
                columns = [added | each for each in state["_columns_"]]
                added |= {"_columns_": columns, "direction_": np.full(len(columns), "up")}
            state = state | added
        super().__setstate__(state)

    def _grid(self) -> Grid | None:
        return make_grid(self.positions, self._row_length)

    def _model(self) -> BaselineModel:
        return BaselineModel(self.width_, self.direction_, self.stiffness_)

    def _learn(self, rows: Floats, run: Run) -> None:
        examples = learning_sample(rows)
        self.width_, self.direction_, self.stiffness_ = settle_baseline(
            examples, self.weights, self._grid(), self.width, self.direction, self.stiffness
        )

    def _block_solver(self) -> BlockSolver:
        return partial(_correct, self._model(), self.weights, self._grid())

    def _criterion(self, rows: Floats) -> Floats:
        # Without the truth, all that shows is a baseline that cuts through the data.
        corrected = self._output(self._solve(rows))
        below = np.nanmean(np.minimum(corrected, 0) ** 2, axis=1)
        above = np.nanmean(np.maximum(corrected, 0) ** 2, axis=1)
        return {"up": below, "down": above, "both": np.minimum(below, above)}[self.direction_]

    def _learned_params(self) -> dict[str, Any]:
        return self._model().params

    def _convergence_advice(self) -> str:
        return ADVICE


def _correct(
    model: BaselineModel, weights: Any, grid: Grid | None, rows: Floats, run: Run
) -> Batch:
    batch = Batch.of(model.solve(rows, weights, grid))
    return replace(batch, outputs=rows - batch.values)
