"""A transformer whose `fit` makes a `Decision` for each kind of row, and keeps it as plain data."""

import math
from typing import Any, Self

import numpy as np

from skdiffreg._auto.decide import Decision
from skdiffreg._auto.rows import MIN_LENGTH, find_kinds, kinds_of, roughness, tolerances
from skdiffreg._core.input.parameters import check_image_shape
from skdiffreg._core.interface.transformer import RowTransformer, distinct_rows, learning_sample
from skdiffreg._core.interface.warnings import muted, warn
from skdiffreg._core.running.parallel import Run
from skdiffreg._core.typing import Floats, Indices

_ROWS_OF_OTHER_KINDS = 4  # The most rows from which a kind other than the typical one is learned.
_NO_NOISE = 1e-6  # Of the data's range.


class DecidingTransformer(RowTransformer):
    """A transformer whose automatic parameters come from the one procedure.

    Its own attributes serve the typical kind of row. Each other kind has a copy of the estimator,
    whose state is stored. A later row that is of no known kind gets a search of its own.
    """

    _centres_: Floats  # Of the kinds. Without it, all rows share the estimator's own strength.
    _kinds_: list[dict[str, Any]]  # The fitted state of each kind but the first.

    def _chooses_strength(self) -> bool:
        """Tell whether rows may get strengths of their own."""
        return False

    def _shared_params(self) -> dict[str, Any]:
        """Return what `fit` decided for rows of every kind."""
        return {}

    def _learn_all(self, rows: Floats, run: Run) -> None:
        is_column = self._first_column is not None  # It has its own parameters already.
        if is_column or not self._chooses_strength() or max(self._item_sides()) < MIN_LENGTH:
            self._learn(rows, run)
            return
        rows = rows[distinct_rows(rows)]
        places = self._places(rows)
        centres = find_kinds(places)
        kinds = kinds_of(places, centres)
        self._learn(rows[kinds == 0], run)
        others = (rows[kinds == kind] for kind in range(1, len(centres)))
        samples = (learning_sample(each, _ROWS_OF_OTHER_KINDS) for each in others)
        self._kinds_ = [self._learned_from(each, run)._fitted_state() for each in samples]
        self._centres_ = centres

    def _share_out(self, rows: Floats) -> list[tuple[Self, Indices]]:
        if not hasattr(self, "_centres_"):
            return super()._share_out(rows)
        kinds = kinds_of(self._places(rows), self._centres_)
        shares: list[tuple[Self, Indices]] = []
        for kind in np.unique(kinds[kinds >= 0]):
            estimator = self._copy(self._kinds_[kind - 1] if kind else self._own_state())
            shares.append((estimator, np.flatnonzero(kinds == kind)))
        for index in np.argwhere(kinds < 0):
            shares.append((self._learned_from(rows[index], Run()), index))
        return shares

    def _rate_all(self, rows: Floats) -> Floats:
        params = self.get_params(deep=False)
        is_estimated = params["noise_std"] is None and isinstance(params["noise"], str)
        if is_estimated and _is_noiseless(learning_sample(rows)):
            warn(
                f"The input of {type(self).__name__} shows no noise, so its score rewards whatever "
                "is easy to fit. After an earlier step of a Pipeline, that is the setting which "
                "erases the data. Pass scoring=skdiffreg.metrics.restoration_score to the search."
            )
        return super()._rate_all(rows)

    def _item_sides(self) -> tuple[int, ...]:
        """Return the sides of one signal or image of data, as far as they are known by now."""
        given = getattr(self, "image_shape", None)
        sides = self._stacked_shape or (() if given is None else check_image_shape(given))
        # Under a general operator, image_shape is that of the solution alone.
        return sides if sides and math.prod(sides) == self._row_length else (self._row_length,)

    def _places(self, rows: Floats) -> Floats:
        sides = self._item_sides()
        return roughness(rows.reshape(-1, *sides)) / tolerances(sides)

    def _own_state(self) -> dict[str, Any]:
        state = self._fitted_state()
        return {name: each for name, each in state.items() if name not in ("_centres_", "_kinds_")}

    def _copy(self, state: dict[str, Any]) -> Self:
        """Return an estimator of one kind of row."""
        estimator = type(self)(**self.get_params(deep=False) | self._shared_params())
        estimator.__dict__.update(state)
        return estimator

    def _learned_from(self, rows: Floats, run: Run) -> Self:
        """Return an estimator with the shared parameters, and the strength of these rows."""
        names = "n_features_in_", "_item_shape_"
        estimator = self._copy({name: vars(self)[name] for name in names if name in vars(self)})
        with muted():  # The typical kind has said what there is to say about the arguments.
            estimator._learn(rows, run)
        return estimator

    def _set_decision(self, decision: Decision) -> None:
        self._set_noise(decision.noise)
        self._decision_ = {
            name: getattr(decision, name) for name in ("params", "sets_aside", "saturation")
        }

    def _decision(self) -> Decision:
        """Return what `fit` decided. Pickles before format 4 hold only the noise."""
        return Decision(self.noise_, **getattr(self, "_decision_", {}))

    def _arguments(self, *own: str) -> dict[str, Any]:
        """Return the parameters that the function has too: all but ``own``, and how to run."""
        skipped = {*own, "axis", "n_jobs", "verbose"}
        return {
            name: each for name, each in self.get_params(deep=False).items() if name not in skipped
        }


def _is_noiseless(rows: Floats) -> bool:
    """Tell whether rows are made of polynomial pieces, as those of a denoiser are."""
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.abs(np.diff(rows, 4))
        span = np.nanmax(rows) - np.nanmin(rows)
    is_counted = np.array_equal(rows, np.round(rows), equal_nan=True)  # Sparse counts are flat too.
    if is_counted or rows.shape[1] < MIN_LENGTH:
        return False
    return bool(np.mean(sizes < _NO_NOISE * span) > 0.5)
