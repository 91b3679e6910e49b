"""What transformers and regressors share: parameters, the life of a fit, and pickling."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from skdiffreg._core.input.tables import is_table
from skdiffreg._core.noise.model import NoiseModel, load_noise, store_noise

# Raise it, and migrate in `__setstate__`, whenever the fitted attributes change meaning.
# Formats 2 to 4 only add to format 1: newer parameters get their defaults, and newer attributes
# are read with one.
PICKLE_FORMAT = 4

_RUN_PARAMETERS = {"n_jobs", "verbose"}  # The only ones on which no result depends.


class Estimator(BaseEstimator, ABC):
    """An estimator of this package.

    Fitted attributes are plain data (numbers, strings, arrays, and lists or dicts of those),
    so that a pickle depends on no private class.
    """

    _reference_solver: ClassVar[str] = "cvxpy"

    @abstractmethod
    def _learned_params(self) -> dict[str, Any]:
        """Return the values that `fit` chose for parameters that may be ``"auto"``."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A change to any but ``n_jobs`` and ``verbose`` calls for a new `fit`.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self
            The estimator.
        """
        before = self.get_params()
        super().set_params(**params)
        if not all(_equal(params[name], before[name]) for name in params.keys() - _RUN_PARAMETERS):
            self._forget()
        return self

    @property
    def noise_(self) -> Any:
        """The `NoiseModel` that was given or estimated; with ``axis=0``, one for each column."""
        states = getattr(self, "_columns_", [vars(self)])
        if "noise_std_" not in states[0]:
            raise AttributeError(
                f"This {type(self).__name__} has no noise_, since it is not fitted."
            )
        models = [load_noise(state.get("_noise_"), state["noise_std_"]) for state in states]
        return models if hasattr(self, "_columns_") else models[0]

    def _set_noise(self, noise: NoiseModel | None) -> None:
        self._noise_ = noise and store_noise(noise)
        self.noise_std_: Any = noise and noise.std

    def _check_features(self, X: Any, *, reset: bool) -> None:
        """Record or check the number and the names of the columns of a 2-D array or a `Table`."""
        validate_data(self, X.to_native() if is_table(X) else X, reset=reset, skip_check_array=True)

    def _fitted_state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    def _forget(self) -> None:
        for name in self._fitted_state():
            delattr(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_iter_")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > PICKLE_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this release "
                f"reads formats up to {PICKLE_FORMAT}. Upgrade skdiffreg."
            )
        if version < 4 and "n_iter_" in state and state.get("period") is not None:
            for fitted in (state, *state.get("_columns_", [])):
                fitted["_has_equal_months_"] = True
        # A parameter that is newer than the pickle has the default that gives the old results.
        parameters = inspect.signature(type(self)).parameters.values()
        super().__setstate__({each.name: each.default for each in parameters} | state)


def check_own_estimator(estimator: Any) -> None:
    """Refuse anything but an estimator of this package."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be one of skdiffreg's, got {type(estimator).__name__}. From a "
            "Pipeline, pass the step itself, and from a search its best_estimator_."
        )


def _equal(new: Any, old: Any) -> bool:
    """Tell whether two values of a parameter are surely the same."""
    if new is old:
        return True
    if isinstance(new, tuple | list) and isinstance(old, tuple | list):
        return len(new) == len(old) and all(map(_equal, new, old))
    if scipy.sparse.issparse(new) and scipy.sparse.issparse(old):
        return new.shape == old.shape and (new != old).nnz == 0
    try:
        return not any(map(np.ma.is_masked, (new, old))) and bool(np.array_equal(new, old))
    except (TypeError, ValueError):
        return False
