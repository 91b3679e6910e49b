"""The arguments ``noise`` and ``noise_std``."""

from typing import Any, NamedTuple

from skdiffreg._core.input.parameters import check_noise_std
from skdiffreg._core.noise.model import NoiseModel

KINDS = ("auto", "white", "correlated")


class NoiseOptions(NamedTuple):
    """What the caller has said about the noise.

    Attributes
    ----------
    kind : {"auto", "white", "correlated", "given"}
        What is to be measured. Only ``"auto"`` also decides on defects, clipping and counts.
    given : NoiseModel or None
        The caller's model, or white noise of the caller's ``noise_std``.
    """

    kind: str = "auto"
    given: NoiseModel | None = None

    @property
    def known(self) -> NoiseModel | None:
        """The model, if nothing is left to measure. A level alone says nothing of a correlation."""
        return None if self.kind == "correlated" else self.given

    def white_if_auto(self) -> "NoiseOptions":
        """Return the options of a call that decides nothing."""
        return self._replace(kind="white") if self.kind == "auto" else self


def check_noise(noise: Any, noise_std: Any = None) -> NoiseOptions:
    """Check the two arguments."""
    level = check_noise_std(noise_std)
    if isinstance(noise, NoiseModel):
        if level is not None:
            raise ValueError("noise is a NoiseModel, which has its own std. Leave noise_std out.")
        return NoiseOptions("given", noise)
    if not isinstance(noise, str) or noise not in KINDS:
        raise ValueError(
            f"noise must be one of {', '.join(map(repr, KINDS))}, or a NoiseModel, got {noise!r}."
        )
    return NoiseOptions(noise, None if level is None else NoiseModel(level))
