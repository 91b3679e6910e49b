"""From the caller's ``operator``, ``psf`` and options to checked objects."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skdiffreg._core.input.arrays import check_array, check_signal_or_image
from skdiffreg._core.input.parameters import (
    check_choice,
    check_image_shape,
    check_size,
)
from skdiffreg._core.typing import Floats
from skdiffreg.deconvolution._blur.bases import Shape
from skdiffreg.deconvolution._blur.convolution import PAD_MODES, Convolution
from skdiffreg.deconvolution._blur.operators import (
    ImplicitMatrix,
    Kronecker,
    Matrix,
    Operator,
    as_dense,
    check_svd_size,
    zero_operator_error,
)

GAP_REMEDY = (
    "Deconvolution needs every value. Fill the gaps first, for example with skdiffreg.denoise, "
    "or drop those values and the matching rows of an operator matrix."
)
_SMALL_PSF = 2**16  # A larger one may reach beyond the data by the width of that, and no further.
_FINITE = "Every entry must be a finite number."


def check_data(data: Any) -> Floats:
    """Convert and check one blurred signal or image."""
    values = check_signal_or_image(data, gaps=GAP_REMEDY)
    if values.ndim > 2:
        raise ValueError(
            f"data must be a signal or a grey image, got shape {values.shape}. Restore each "
            "colour channel on its own."
        )
    return values


def make_svd_operator(
    operator: Any, psf: Any, boundary: Any, data_shape: Shape, image_shape: Any
) -> Operator:
    """Check a blur as `make_operator` does, and against the limits of the truncated methods."""
    if image_shape is not None and len(shape := check_image_shape(image_shape)) != 2:
        raise ValueError(
            f"image_shape must be (rows, columns), got {shape}. Restore each colour channel on "
            "its own."
        )
    for matrix in operator if _is_pair(operator) else [operator]:
        is_dense = not scipy.sparse.issparse(matrix) and not hasattr(matrix, "matvec")
        if is_dense and len(getattr(matrix, "shape", ())) == 2:
            check_svd_size(*matrix.shape)
    return make_operator(operator, psf, boundary, data_shape, image_shape)


def make_operator(
    operator: Any, psf: Any, boundary: Any, data_shape: Shape, image_shape: Any, n_channels: int = 1
) -> Operator:
    """Check a blur against data with any number of axes.

    ``image_shape`` may describe the data or the solution.
    """
    boundary = check_choice(boundary, "boundary", tuple(PAD_MODES))
    plane = None if image_shape is None else check_image_shape(image_shape)
    if operator is None:
        return _make_convolution(psf, boundary, _as_plane(data_shape, plane))
    if psf is not None:
        raise ValueError("operator and psf both describe the blur. Give one of them.")
    if _is_pair(operator):
        return _make_kronecker(operator, data_shape, plane)
    return _make_matrix(_check_matrix(operator), data_shape, plane, n_channels)


def _as_plane(data_shape: Shape, plane: Shape | None) -> Shape:
    if plane is None or plane == data_shape:
        return data_shape
    if len(data_shape) > 1:
        raise ValueError(f"image_shape={plane} differs from the data's {data_shape}. Leave it out.")
    return check_image_shape(plane, data_shape[0])


def _make_convolution(psf: Any, boundary: str, shape: Shape) -> Operator:
    kernel = np.ones((1,) * len(shape)) if psf is None else check_array(psf, "psf", gaps=_FINITE)
    if kernel.ndim == 1 and len(shape) == 2 and shape[0] == 1:
        kernel = kernel[None]
    if kernel.ndim != len(shape):
        raise ValueError(
            f"psf is {kernel.ndim}-D, but the data is {len(shape)}-D. "
            f"{_psf_remedy(kernel.ndim, len(shape))}"
        )
    limit = max(_SMALL_PSF, 3 ** len(shape) * math.prod(shape))
    remedy = "Crop it: what lies further out than the data is wide cannot be restored."
    check_size(kernel.size, limit, "For this data, the number of values in psf", remedy)
    if not kernel.any():
        raise ValueError("psf holds only zeros, so the data says nothing. Give the blur's kernel.")
    return Convolution(
        shape=shape,
        data_shape=shape,
        psf=kernel.astype(np.float64),
        boundary="neumann" if psf is None else boundary,
        precision=float(np.finfo(kernel.dtype).eps),
    )


def _psf_remedy(psf_axes: int, data_axes: int) -> str:
    if data_axes == 1:
        return "An estimator takes its rows for signals, unless it is given image_shape."
    if (psf_axes, data_axes) == (1, 2):
        return "For an image, pass np.outer(psf, psf). For many signals, use an estimator."
    if (psf_axes, data_axes) == (2, 3):
        return (
            "For a stack of images, use an estimator. For colours, pass channel_axis. For a "
            "volume that is blurred only within its planes, pass psf[None]."
        )
    return "Give it one axis for each of the data's, apart from the colours."


def _is_pair(operator: Any) -> bool:
    def is_matrix(item: Any) -> bool:
        if isinstance(item, tuple | list):
            return len(item) > 0 and np.ndim(item[0]) == 1
        return len(getattr(item, "shape", ())) == 2

    return isinstance(operator, tuple | list) and len(operator) == 2 and is_matrix(operator[0])


def _make_kronecker(pair: Any, data_shape: Shape, plane: Shape | None) -> Operator:
    first, second = (as_dense(_check_matrix(factor)) for factor in pair)
    blurred, sharp = zip(first.shape, second.shape, strict=True)
    if data_shape not in (blurred, (math.prod(blurred),)) or plane not in (None, blurred, sharp):
        given = f"shape {data_shape}" + ("" if plane is None else f" and image_shape={plane}")
        raise ValueError(
            f"operator=(A, A_bar) maps images of shape {sharp} to {blurred}, but the data has "
            f"{given}. A acts on the columns and A_bar on the rows, as in A @ F @ A_bar.T."
        )
    return Kronecker(shape=sharp, data_shape=blurred, factors=(first, second))


def _make_matrix(matrix: Any, data_shape: Shape, plane: Shape | None, n_channels: int) -> Operator:
    m, n = map(int, matrix.shape)
    if m != math.prod(data_shape):
        each = f" in each of its {n_channels} channels" if n_channels > 1 else ""
        raise ValueError(
            f"operator has {m} rows, but the data has {math.prod(data_shape)} values{each}. "
            "Give one row for each value; an image counts as flattened in C order. Pass a "
            "convolution kernel as psf."
        )
    if plane is None and len(data_shape) == 1:
        shape: Shape = (n,)
    elif math.prod(shape := plane or data_shape) != n:
        raise ValueError(
            f"operator has {n} columns, which do not make an image of shape {shape}. Give the "
            "restored image's shape as image_shape."
        )
    kind = Matrix if isinstance(matrix, np.ndarray) else ImplicitMatrix
    flattened = m == n and len(data_shape) == 1
    return kind(shape=shape, data_shape=shape if flattened else data_shape, matrix=matrix)


def _check_matrix(matrix: Any) -> Any:
    """Return a float64 array, dense or sparse, or a real ``LinearOperator``."""
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        matrix = scipy.sparse.csr_array(matrix)
        if matrix.nnz == 0 or not check_array(matrix.data, "operator", gaps=_FINITE).any():
            raise zero_operator_error()
        return matrix.astype(np.float64)
    if hasattr(matrix, "matvec"):
        return _check_linear_operator(_on_vectors(aslinearoperator(matrix)))
    array = check_array(matrix, "operator", gaps=_FINITE)
    if array.ndim != 2:
        raise ValueError(
            f"operator must be a matrix or a pair of them, got shape {array.shape}. Pass a "
            "convolution kernel as psf."
        )
    if not array.any():
        raise zero_operator_error()
    return array.astype(np.float64, copy=False)


def _on_vectors(operator: LinearOperator) -> LinearOperator:
    """Hand an operator flat vectors only. SciPy also passes columns, which a filter misreads."""
    return LinearOperator(
        operator.shape,
        matvec=lambda vector: operator.matvec(vector.ravel()),
        rmatvec=lambda vector: operator.rmatvec(vector.ravel()),
        dtype=np.float64,
    )


def _check_linear_operator(operator: Any) -> Any:
    """Try the operator and its transpose on one vector, since its entries cannot be seen."""
    probe = np.random.default_rng(0).normal(size=operator.shape[1])
    image = check_array(operator.matvec(probe), "The output of operator", gaps=_FINITE)
    if not image.any():
        raise zero_operator_error()
    direction = image / np.abs(image).max()
    try:
        back = operator.rmatvec(direction)
    except NotImplementedError as error:
        raise TypeError("operator has no transpose. Give the LinearOperator an rmatvec.") from error
    if not np.isclose(probe @ back, image @ direction, rtol=1e-3, atol=0):
        raise ValueError("operator.rmatvec is not the transpose of operator.matvec. Correct it.")
    return operator
