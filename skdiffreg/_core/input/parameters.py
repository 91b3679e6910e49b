"""Checks of scalar parameters. Each returns the value as a plain Python object."""

import math
import numbers
import reprlib
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np

_Choice = TypeVar("_Choice")


def is_auto(value: object, name: str) -> bool:
    """Tell whether a parameter is ``"auto"``, and refuse any other text."""
    if not isinstance(value, str):
        return False
    if value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', got {value!r}.")
    return True


def _describe(value: Any) -> str:
    if getattr(value, "shape", ()):
        return f"an array of shape {value.shape}. Pass positions and weights by keyword"
    return reprlib.repr(value)


def check_integer(value: Any, name: str, low: int = 0, high: int | None = None) -> int:
    """Require a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {_describe(value)}.")
    number = int(value)
    if number < low or (high is not None and number > high):
        span = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, got {number}.")
    return number


def check_number(value: Any, name: str, *, positive: bool = False, signed: bool = False) -> float:
    """Require a finite number: above 0 if ``positive``, and unless ``signed`` not below."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {_describe(value)}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or (number < 0 and not signed) or (positive and number == 0):
        bound = "" if signed else " and above 0" if positive else " and at least 0"
        raise ValueError(f"{name} must be finite{bound}, got {number}.")
    return number


def check_beta(beta: Any, name: str = "beta") -> float | None:
    """Return a given beta, or None for ``"auto"``."""
    return None if is_auto(beta, name) else check_number(beta, name)


def check_choice(value: Any, name: str, choices: Collection[_Choice]) -> _Choice:
    """Require one of a few strings, or None where that is among them."""
    if value is None or isinstance(value, str):
        for choice in choices:
            if value == choice:
                return choice
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_flag(value: Any, name: str) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_kind(value: Any, name: str, kinds: Any, remedy: str) -> None:
    """Require an instance of ``kinds``."""
    if not isinstance(value, kinds):
        raise TypeError(f"{name} cannot be of type {type(value).__name__}. {remedy}")


def check_noise_std(noise_std: Any) -> float | None:
    """Check a known noise level; None asks for an estimate."""
    return None if noise_std is None else check_number(noise_std, "noise_std")


def check_random_state(random_state: Any) -> np.random.Generator:
    """Return the generator that a seed, a generator or a ``RandomState`` stands for."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_integer(random_state, "random_state")
    return np.random.default_rng(random_state)


def check_image_shape(image_shape: Any, n_features: int | None = None) -> tuple[int, ...]:
    """Require positive side lengths whose product is ``n_features``, if that is given."""
    if not isinstance(image_shape, tuple | list | np.ndarray) or np.ndim(image_shape) != 1:
        raise TypeError(
            f"image_shape must be a tuple such as (rows, columns), got {image_shape!r}."
        )
    shape = tuple(check_integer(side, "each side of image_shape", 1) for side in image_shape)
    if n_features is not None and math.prod(shape) != n_features:
        raise ValueError(
            f"image_shape={shape} has {math.prod(shape)} values, but the rows of X have "
            f"{n_features}. Pass one image as image.reshape(1, -1), and as image_shape its whole "
            "shape, with any axis of colours."
        )
    return shape


def check_grey_shape(shape: Any) -> tuple[int, int]:
    """Require the ``shape`` of a grey image."""
    sides = check_image_shape(shape)
    if len(sides) != 2:
        raise ValueError(f"shape must be (rows, columns), got {shape!r}.")
    return sides[0], sides[1]


def check_size(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse work past a stated limit; call it before anything is allocated."""
    if size > limit:
        raise ValueError(f"{what} is limited to {limit:,}, got {size:,}. {remedy}")


def find_feature(feature: Any, names: Sequence[str], n_features: int, argument: str) -> int:
    """Return the number of a feature that is given by its name or its number."""
    if isinstance(feature, str) and feature in names:
        return names.index(feature)
    if isinstance(feature, int | np.integer) and -n_features <= feature < n_features:
        return int(feature) % n_features
    raise ValueError(
        f"{argument} names {feature!r}, which is no feature. Give a column's name, or its number "
        f"from 0 to {n_features - 1}."
    )
