"""What the estimators that undo a blur share."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skdiffreg._auto.transformer import DecidingTransformer
from skdiffreg._core.input.arrays import check_values
from skdiffreg._core.interface.transformer import along_axis
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape


class BlurTransformer(DecidingTransformer):
    """A transformer whose restored rows can be blurred again, and may have another length."""

    _shapes_: dict[str, Shape]  # Those of the "data" and of the "solution"; `fit` sets them.
    _takes_images = True

    @abstractmethod
    def _blur(self) -> Callable[[Floats], Floats]:
        """Return the map from one float64 solution, in its own shape, to its data."""

    @along_axis
    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Apply the operator to each row. Beyond an unknown border, a row keeps its last values.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features_out)
            Sharp signals or flattened images, such as `transform` returns.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            The blurred rows.
        """
        check_is_fitted(self)
        blur, shape, rows = self._blur(), self._shapes_["solution"], self._unstack(X)
        if rows.ndim != 2 or rows.shape[1] != math.prod(shape):
            raise ValueError(
                f"X has shape {rows.shape}, but the operator takes rows of "
                f"{math.prod(shape)} values. Pass rows such as transform returns."
            )
        check_values(rows, "X", gaps="Pass rows such as transform returns.", batch=True)
        sharp = (row.astype(np.float64).reshape(shape) for row in rows)
        blurred = np.array([blur(z).ravel() for z in sharp], rows.dtype)
        return self._restack(blurred, as_data=True)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Name the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns, checked against those seen in `fit`.

        Returns
        -------
        ndarray of str
            The input's names. If the operator is not square, the estimator's name in lower case
            with a count, as in ``pptsvd0, pptsvd1, ...``.
        """
        names = super().get_feature_names_out(input_features)
        keeps_names = self.axis == 0 or hasattr(self, "_item_shape_")
        count = len(names) if keeps_names else math.prod(self._shapes_["solution"])
        if count == len(names):
            return names
        return np.array([f"{type(self).__name__.lower()}{i}" for i in range(count)], dtype=object)

    def _data_shape(self) -> Shape:
        """Return the shape in which the checks of the blur get to see one item of ``X``."""
        return self._stacked_shape or (self._row_length,)

    def _row_shapes(self) -> tuple[Shape, Shape]:
        return self._shapes_["data"], self._shapes_["solution"]
