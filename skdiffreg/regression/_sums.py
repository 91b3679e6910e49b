"""A fitted sum of terms as plain data, and its values at any rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator, PPoly

from skdiffreg._core.objective.bounds import SHAPES
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats
from skdiffreg.regression._rows import AdditiveSolution
from skdiffreg.regression._table import Encoding


class Sum(NamedTuple):
    """An intercept and, for each feature, what makes its term.

    ``effects`` has those of a feature's levels and then, if `fit` saw one, of a missing value.
    """

    intercept: float
    curves: list[tuple[Floats, Floats]]  # The coefficients and the breaks.
    effects: list[Floats | None]
    seasons: list[tuple[Any, ...]]  # The fields of a `Season`, and then its coefficients.
    knots: list[Floats]

    def term(
        self, feature: int, encoding: Encoding, x: Floats, within: Floats, origin: float
    ) -> Floats:
        """Evaluate a term at encoded values. The curve is taken at ``within``."""
        effects = self.effects[feature]
        n_levels = len(encoding.levels or ()) * encoding.is_categorical
        padded = np.append([] if effects is None else effects, [0.0, 0.0])  # Unseen ones are 0.
        if encoding.is_categorical:
            return padded[np.where(np.isnan(x), n_levels, x).astype(np.intp)]
        values = Pieces(*self.curves[feature]).to_ppoly()(within)
        if season := self.seasons[feature]:
            values += Season(*season[:2]).evaluate(season[2], x - origin, encoding.to_clock())
        return np.where(np.isnan(x), padded[0], values)

    def named_effects(self, feature: int, encoding: Encoding) -> dict[Any, float]:
        """Return a feature's effects by level, with None for a missing value."""
        effects, levels = self.effects[feature], encoding.levels if encoding.is_categorical else []
        return (
            {}
            if effects is None
            else dict(zip([*(levels or ()), None], effects.tolist(), strict=False))
        )

    def splines(self, encodings: list[Encoding]) -> list[PPoly]:
        """Return copies of the curves."""
        clocks = [each.to_clock() for each in encodings]
        return [
            Pieces(c.copy(), breaks.copy()).to_ppoly(is_dated=bool(clock and clock.has_time))
            for (c, breaks), clock in zip(self.curves, clocks, strict=True)
        ]


def make_sum(
    solution: AdditiveSolution,
    X: Floats,
    encodings: list[Encoding],
    fills: Floats,
    shapes: list[str | None],
) -> Sum:
    """Store a solution at the rows ``X``, whose missing numbers were replaced by ``fills``."""
    intercept, curves = float(solution.intercept), []
    effects = [solution.effects.get(j) for j in range(len(encodings))]
    for curve, x, shape in zip(solution.curves, X.T, shapes, strict=True):
        kept = _keep_shape(curve, np.unique(x), shape) if shape else curve
        curves.append((kept.coefficients, kept.breaks))
    seasons = [solution.seasons.get(j, ()) for j in range(len(encodings))]
    total = Sum(
        intercept, curves, effects, seasons, [curve.breaks[1:-1] for curve in solution.curves]
    )
    for j, own in solution.effects.items():
        if not encodings[j].is_categorical:  # The two levels are "present" and "missing".
            at_fill = total.term(j, encodings[j], fills[j : j + 1], fills[j : j + 1], X[:, j].min())
            intercept, effects[j] = intercept + float(own[0]), at_fill + own[1] - own[0]
    return total._replace(intercept=intercept)


def _keep_shape(curve: Pieces, nodes: Floats, shape: str) -> Pieces:
    """Return a curve through the same values at the nodes, which has the shape everywhere.

    Lines and steps have it already. Higher pieces give way to Fritsch and Carlson's monotone cubic,
    or for a convex shape to chords, and go on straight beyond the data.
    """
    (level, sign), order = SHAPES[shape], len(curve.coefficients)
    if len(nodes) < 3 or level <= order <= 2:
        return curve
    values, span = curve.to_ppoly()(nodes), nodes[-1] - nodes[0]
    if level == 2:
        return Pieces(np.array([np.diff(values) / np.diff(nodes), values[:-1]]), nodes)
    cubic = PchipInterpolator(nodes, sign * np.maximum.accumulate(sign * values))
    heights, slopes = cubic(nodes[[0, -1]]), cubic(nodes[[0, -1]], 1)
    before, after = [0, 0, slopes[0], heights[0] - slopes[0] * span], [0, 0, slopes[1], heights[1]]
    breaks = np.concatenate([[nodes[0] - span], nodes, [nodes[-1] + span]])
    return Pieces(np.column_stack([before, cubic.c, after]), breaks)
