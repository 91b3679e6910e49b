"""The arguments ``noise`` and ``noise_std``."""

from typing import Any

from skdiffreg._core.input.parameters import check_noise_std
from skdiffreg._core.noise.model import (
    NoiseModel,
)

KINDS = ("white", "correlated")


def check_noise(noise: Any, noise_std: Any = None, *, blurred: bool = False) -> str | NoiseModel:
    """Return the model that the caller's arguments give, or else the kind to estimate.

    A known ``noise_std`` is that of white noise, unless the noise is called correlated.
    """
    level, kinds = check_noise_std(noise_std), ("auto", *KINDS) if blurred else KINDS
    if isinstance(noise, NoiseModel):
        if level is not None:
            raise ValueError("noise is a NoiseModel, which has its own std. Leave noise_std out.")
        return noise
    if not isinstance(noise, str) or noise not in kinds:
        raise ValueError(
            f"noise must be one of {', '.join(map(repr, kinds))}, or a NoiseModel, got {noise!r}."
        )
    return noise if level is None or noise == "correlated" else NoiseModel(level)
