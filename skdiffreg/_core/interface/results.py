"""What solvers hand back: one result to a function's caller, a batch to an estimator."""

import copy
import numbers
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.interpolate import PPoly

from skdiffreg._core.input.clock import Clock, count_duration, count_positions
from skdiffreg._core.input.parameters import check_integer, check_number
from skdiffreg._core.noise.model import NoiseModel
from skdiffreg._core.seasons.waves import Season
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices, Mask

_LISTED = 8  # The most entries of an array that a summary shows.


class Summary:
    """A dataclass that prints as a few lines, with the shapes of its long arrays."""

    def __repr__(self) -> str:
        names = [name for name in vars(self) if not name.startswith("_")]
        shown = [f"{name}={_brief(v)}" for name in names if _is_set(v := getattr(self, name))]
        # Lines break between fields only.
        text = ", ".join(entry.replace(" ", "\0") for entry in shown)
        lines = textwrap.wrap(
            f"{type(self).__name__}({text})",
            88,
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        return "\n".join(lines).replace("\0", " ")


def _is_set(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return bool(value.any())
    return value is not None and not (isinstance(value, tuple | dict) and not value)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.dtype == bool:
            return f"<{np.count_nonzero(value)} of {value.size}>"
        if value.ndim == 1 and value.size <= _LISTED and value.dtype.kind in "iuf":
            return f"[{', '.join(map(_brief, value.tolist()))}]"
        return f"<{' x '.join(map(str, value.shape))} {value.dtype}>"
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, dict | Summary | NoiseModel):
        return f"<{', '.join(value) if isinstance(value, dict) else type(value).__name__}>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Summary):
    """The fields that all results share; ``np.asarray(result)`` gives ``values``."""

    values: Floats
    objective: float
    n_iter: int
    converged: bool
    knots: Indices | None = None
    noise: NoiseModel | None = None
    params: dict[str, Any] = field(default_factory=dict)
    defects: Mask | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Results of 0.3 and before decided no other argument, and set nothing aside.
        defaults = {"params": {}, "defects": np.zeros(state["values"].shape, bool)}
        vars(self).update(defaults | state)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SplineResult(Result):
    """The result of a signal that is a piecewise polynomial, and so has values anywhere."""

    period: tuple[float, ...] = ()
    _pieces: Pieces | None = None
    _clock: Clock | None = None
    _trend: Floats | None = None
    _season: tuple[Any, ...] = ()  # The fields of a `Season`, and then its coefficients.

    @property
    def trend(self) -> Floats:
        """The values without the season."""
        return self.values if self._trend is None else self._trend

    @property
    def season(self) -> Floats:
        """What the season adds to the trend; with a link, the factor on the rate or the odds."""
        return self.values - self.trend

    def at(self, positions: Any, derivative: int = 0, per: Any = None) -> Floats:
        """Evaluate the fit or its slope anywhere. Beyond the data, the outer pieces go on.

        Parameters
        ----------
        positions : array-like
            Where: as the signal's ``positions`` were given, dates included, or else as sample
            indices.
        derivative : int, default=0
            1 gives the slope, and 2 the curvature. It must be less than the order of the fit.
        per : str or timedelta, optional
            For dates, the unit of time of a derivative, such as ``"day"`` or ``"year"``. By
            default it is their median step.

        Returns
        -------
        ndarray
            The values, in the shape of ``positions``.

        Examples
        --------
        >>> import numpy as np
        >>> from skdiffreg import denoise
        >>> denoise([1, 3, 5, 9], positions=[0, 1, 2, 4], beta=1).at([3, 10]).round(6)
        array([ 7., 21.])
        >>> weeks = np.arange("2024-01-01", "2024-01-29", 7, dtype="datetime64[D]")
        >>> denoise([0, 14, 28, 42], positions=weeks, beta=1).at(weeks[:1], 1, per="day").round(6)
        array([2.])
        """
        unit = self._unit_of_derivative(derivative, per)
        values = self._evaluate(count_positions(positions, self._clock), derivative)
        return (values * unit).astype(self.values.dtype)

    def to_spline(self) -> PPoly:
        """Convert to a SciPy spline, to differentiate, integrate or find roots.

        The pieces are the polynomials through ``values``. From order 3 on it is their
        differences that agree at a knot, not their derivatives. A spline takes no dates: its
        argument counts their median steps from the earliest. Integers beyond ``2**53`` count
        from the smallest.

        Returns
        -------
        scipy.interpolate.PPoly
            The piecewise polynomial, with a break at each knot.

        Examples
        --------
        >>> from skdiffreg import green_omp
        >>> spline = green_omp([3, 2, 1, 0, 2, 4], 1, boundary="free").to_spline()
        >>> spline.derivative()([1, 4]).round(6).tolist()
        [-1.0, 2.0]
        """
        pieces = self._find_pieces()
        if not np.isfinite(pieces.coefficients).all():
            raise ValueError("The spline's coefficients overflow. Rescale the data or positions.")
        return copy.deepcopy(pieces).to_ppoly(is_dated=bool(self._clock and self._clock.has_time))

    def _find_pieces(self) -> Pieces:
        assert self._pieces is not None
        return self._pieces

    def _check_derivative(self, derivative: int) -> None:
        """Refuse a derivative that says nothing about the data."""

    def _unit_of_derivative(self, derivative: Any, per: Any) -> float:
        """Check the two arguments; return what turns a derivative by steps into one ``per``."""
        order = check_integer(derivative, "derivative")
        self._check_derivative(order)
        if per is not None and not order:
            raise ValueError("per is the unit of a derivative. Pass derivative=1 too.")
        if per is None or (isinstance(per, numbers.Real) and not isinstance(per, np.timedelta64)):
            return (1.0 if per is None else check_number(per, "per", positive=True)) ** order
        return count_duration(per, self._clock, "per") ** order

    def _evaluate(self, x: Floats, derivative: int = 0, component: str = "values") -> Floats:
        """Return a derivative of the trend, or of the trend plus the season, at counted places."""
        heights = self.to_spline()(x, derivative)
        if self._season and component == "values":
            season, coefficients = Season(*self._season[:2]), self._season[2]
            columns = [
                season.evaluate(c, x, self._clock, derivative) for c in np.atleast_2d(coefficients)
            ]
            heights += np.stack(columns, axis=-1).reshape(heights.shape)
        return heights


def check_derivative(derivative: int, order: int) -> None:
    """Refuse a derivative that is 0 on every piece, whatever the data is."""
    if derivative >= order:
        raise ValueError(
            f"Derivative {derivative} is 0 on every piece of a fit of order {order}. Fit again "
            f"with order={derivative + 1} or higher."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """The solutions of some rows; every field has one entry for each row.

    ``diagnostics`` maps a name such as ``"objective"`` to an array or a list. `fit` stores
    each as an attribute, with an underscore added.
    """

    values: Floats
    n_iter: Indices
    converged: Mask
    diagnostics: dict[str, Any] = field(default_factory=dict)
    outputs: Floats | None = None  # What `transform` gives, if not the values.
    trends: Floats | None = None  # The values without their season, if there is one.
    advice: str | None = None  # A warning about some row.

    @classmethod
    def of(cls, results: Sequence[Result]) -> "Batch":
        """Gather single results, flattening images to rows."""
        diagnostics: dict[str, Any] = {"objective": np.array([r.objective for r in results])}
        if any(entry.name == "dual_gap" for entry in fields(results[0])):
            diagnostics["dual_gap"] = np.array([vars(r)["dual_gap"] for r in results])
        if results[0].knots is not None:
            diagnostics["knots"] = [r.knots for r in results]
        return cls(
            values=_join([r.values.reshape(1, -1) for r in results]),
            n_iter=np.array([r.n_iter for r in results]),
            converged=np.array([r.converged for r in results]),
            diagnostics=diagnostics,
            trends=np.array([vars(r)["_trend"] for r in results])
            if all(getattr(r, "period", ()) for r in results)
            else None,
        )

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """Put consecutive batches together."""
        return cls(
            values=_join([batch.values for batch in batches]),
            n_iter=_join([batch.n_iter for batch in batches]),
            converged=_join([batch.converged for batch in batches]),
            diagnostics={
                name: _join([batch.diagnostics[name] for batch in batches])
                for name in batches[0].diagnostics
            },
            outputs=None if batches[0].outputs is None else _join([b.outputs for b in batches]),
            advice=next((batch.advice for batch in batches if batch.advice), None),
        )

    def take(self, indices: Indices) -> "Batch":
        """Return some of the rows, in the given sequence."""

        def pick(each: Any) -> Any:
            if each is None:
                return None
            return [each[i] for i in indices] if isinstance(each, list) else each[indices]

        return replace(
            self,
            values=pick(self.values),
            n_iter=pick(self.n_iter),
            converged=pick(self.converged),
            diagnostics={name: pick(each) for name, each in self.diagnostics.items()},
            outputs=pick(self.outputs),
            trends=pick(self.trends),
        )


def _join(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    if isinstance(pieces[0], list):
        return [item for piece in pieces for item in piece]
    return np.concatenate(pieces)


def noise_fields(noise: NoiseModel | None) -> dict[str, Any]:
    """Return the fields in which a result reports the noise that its parameters were chosen for."""
    return {"noise": noise, "noise_std": None if noise is None else noise.std}
