"""The baseline of a spectrum: its function and result, and what it shares with the corrector."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdiffreg._core.input.arrays import check_signal, check_weight_ratio, check_weights
from skdiffreg._core.input.parameters import check_choice, check_number, is_auto
from skdiffreg._core.input.positions import Grid, make_grid, positions_of
from skdiffreg._core.interface.results import Result
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.typing import Floats, Mask
from skdiffreg.denoising._baselines.spline import N_ROUNDS, fit_envelope
from skdiffreg.denoising._baselines.trend import fit_trend
from skdiffreg.denoising._tuning.baselines import (
    choose_direction,
    choose_stiffness,
    measure_spectra,
    measure_width,
)

Direction = Literal["auto", "up", "down", "both"]

ADVICE = "Replace fill values with NaN."


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BaselineResult(Result):
    """The baseline of a spectrum. ``np.asarray(result)`` gives ``values``.

    Attributes
    ----------
    values : ndarray
        The baseline at every sample, gaps included.
    peaks : ndarray of bool
        The samples that stand out from it.
    width : float
        The width of the wider peaks at their base, as given or as found.
    direction : {"up", "down", "both"}
        Where the peaks point.
    stiffness : float or None
        That of the spline, as given or as found. None if the baseline is a trend filter.
    params : dict
        The arguments that were decided. With your other arguments, they repeat the fit.
    noise : NoiseModel
        The white noise against which peaks were judged.
    objective : float
        The penalised sum of squares of the last fit; for the spline, in units of the noise.
    knots : ndarray of int
        The samples at which the pieces of the baseline meet.
    n_iter : int
        The steps of the trend filter's last solve, or the spline's rounds of weighting.
    converged : bool
        Whether the last fit reached its optimum.

    Examples
    --------
    >>> from skdiffreg import baseline
    >>> found = baseline([9] * 30 + [5, 1, 5] + [9] * 30)
    >>> found.direction, found.values.min().round(2).item()
    ('down', 9.0)
    """

    peaks: Mask
    width: float
    direction: str = "up"
    stiffness: float | None = None


def baseline(
    signal: ArrayLike,
    width: float | Literal["auto"] = "auto",
    *,
    direction: Direction = "auto",
    stiffness: float | Literal["auto"] = "auto",
    positions: Any = None,
    weights: ArrayLike | None = None,
) -> BaselineResult:
    """Find the smooth baseline under the peaks of a spectrum or a chromatogram.

    The baseline is a penalised spline through the samples that belong to no peak. Given a
    ``width`` but no ``stiffness``, and peaks of one direction, it is a trend filter of order 3.

    Parameters
    ----------
    signal : array-like of shape (n,)
        The spectrum. NaN marks a gap.
    width : float or "auto", default="auto"
        The width of the wider peaks at their base, in units of the positions. ``"auto"`` measures
        the peaks. For the trend filter, wider features count as baseline.
    direction : {"auto", "up", "down", "both"}, default="auto"
        Where the peaks point: up in an absorbance, down in a transmittance, and both ways in a
        difference spectrum. ``"auto"`` decides from the data; beside a given ``width`` it is
        ``"up"``.
    stiffness : float or "auto", default="auto"
        The length over which the spline averages, in units of the positions. More gives a
        straighter baseline, up to half their span. ``"auto"`` takes the likeliest for the samples
        outside the peaks.
    positions : array-like of shape (n,), optional
        The wavenumbers or times, which may be uneven or falling. By default, 0 to ``n - 1``.
    weights : array-like of shape (n,), optional
        One for each sample, best inverse to the variance of its noise. 0 marks a gap.

    Returns
    -------
    BaselineResult
        The baseline, a mask of the peaks, and what was decided.

    See Also
    --------
    BaselineCorrector : Subtracts it from each row, in a Pipeline.

    Examples
    --------
    >>> import numpy as np
    >>> from skdiffreg import baseline
    >>> x = np.linspace(0, 1, 500)
    >>> noise = np.random.default_rng(0).normal(0, 0.02, 500)
    >>> found = baseline(3 * x**2 + 5 * np.exp(-(((x - 0.4) / 0.02) ** 2)) + noise)
    >>> bool(np.abs(found.values - 3 * x**2).max() < 0.02), bool(found.peaks[200])
    (True, True)
    """
    positions = positions_of(signal, positions)
    rows = check_signal(signal, "signal")[None]
    grid = make_grid(positions, rows.shape[1])
    model = settle_baseline(rows, weights, grid, width, direction, stiffness)
    (result,) = model.solve(rows, weights, grid)
    if not result.converged:
        warn(f"baseline stopped short of the optimum. {ADVICE}", ConvergenceWarning)
    given = {"width": width, "direction": direction, "stiffness": stiffness}
    params = {name: value for name, value in model.params.items() if given[name] == "auto"}
    return replace(result, params=params, defects=np.zeros(rows.shape[1], bool))


class BaselineModel(NamedTuple):
    """The settled arguments. Without a stiffness, the baseline is the trend filter."""

    width: float
    direction: str
    stiffness: float | None

    @property
    def params(self) -> dict[str, Any]:
        """The arguments that give this model."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def solve(self, rows: Floats, weights: Any, grid: Grid | None) -> list[BaselineResult]:
        """Return the baseline of each row, which depends on no other row."""
        checked = _weights_of_rows(weights, rows)
        if self.stiffness is None:
            return [self._solve_trend(*pair, grid) for pair in zip(rows, checked, strict=True)]
        return self._solve_splines(rows, checked, grid, self.stiffness)

    def _solve_trend(self, row: Floats, weights: Floats, grid: Grid | None) -> BaselineResult:
        sign = -1.0 if self.direction == "down" else 1.0
        fit, peaks, std = fit_trend(sign * row.astype(np.float64), weights, grid, self.width)
        return BaselineResult(
            values=(sign * fit.values).astype(row.dtype),
            objective=fit.objective,
            n_iter=fit.n_iter,
            converged=fit.converged,
            knots=fit.knots,
            noise=NoiseModel(std),
            peaks=peaks,
            **self._asdict(),
        )

    def _solve_splines(
        self, rows: Floats, weights: Floats, grid: Grid | None, stiffness: float
    ) -> list[BaselineResult]:
        spectra = measure_spectra(rows, weights, grid)
        share = stiffness / spectra.span
        spectra = spectra.facing(self.direction).resolving(share)
        fit, weighting = fit_envelope(
            spectra,
            self.width / spectra.span,
            lambda _: share,
            is_two_sided=self.direction == "both",
        )
        values = spectra.restore(fit.values).astype(rows.dtype)
        peaks = spectra.in_given_order(weighting.peaks & (spectra.weights > 0))
        stds = np.abs(spectra.units[:, 0]) * np.sqrt(weights.mean(axis=1))
        knots = spectra.knots()
        return [
            BaselineResult(
                values=values[index],
                objective=float(fit.objective[index]),
                n_iter=N_ROUNDS,
                converged=True,
                knots=knots,
                noise=NoiseModel(float(stds[index])),
                peaks=peaks[index],
                **self._asdict(),
            )
            for index in range(len(rows))
        ]


def settle_baseline(
    rows: Floats, weights: Any, grid: Grid | None, width: Any, direction: Any, stiffness: Any
) -> BaselineModel:
    """Check the caller's arguments, and decide those that are ``"auto"`` for all rows together."""
    width = _check_length(width, "width")
    stiffness = _check_length(stiffness, "stiffness")
    direction = check_choice(direction, "direction", ("auto", "up", "down", "both"))
    if width is not None and direction == "auto":
        direction = "up"
    if width is not None and (stiffness is not None or direction != "both"):
        return BaselineModel(width, direction, stiffness)

    spectra = measure_spectra(rows, _weights_of_rows(weights, rows), grid)
    if direction == "auto":
        direction = choose_direction(spectra)
    if width is None:
        width = spectra.span * measure_width(spectra, direction)
    if stiffness is None:
        stiffness = spectra.span * choose_stiffness(spectra, width / spectra.span, direction)
    return BaselineModel(width, direction, stiffness)


def _check_length(value: Any, name: str) -> float | None:
    return None if is_auto(value, name) else check_number(value, name, positive=True)


def _weights_of_rows(weights: Any, rows: Floats) -> Floats:
    """Return the caller's weights for each row, with 0 in its gaps."""
    if weights is None:
        return (~np.isnan(rows)).astype(np.float64)
    checked = [check_weights(weights, row) for row in rows]
    for each in checked:
        check_weight_ratio(each)
    return np.array(checked)
