"""What beta and k do: a criterion along a path, and the tube that beta draws."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skdiffreg._core.input.arrays import check_signal
from skdiffreg._core.input.parameters import check_kind
from skdiffreg.deconvolution import PPTSVDPath
from skdiffreg.denoising import ContactProblem, DenoisePath
from skdiffreg.plotting._axes import new_axes


class PathDisplay:
    """The criterion along a path, with the chosen point.

    Make one with `from_result`.

    Parameters
    ----------
    parameters, criterion : array-like of shape (n_points,)
        The values that were tried, and the criterion at each.
    best_index : int
        The chosen point.
    name : str
        What the parameter is called.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    line_
        The line of the criterion.

    Examples
    --------
    >>> from skdiffreg import denoise_path
    >>> from skdiffreg.datasets import make_doppler
    >>> from skdiffreg.plotting import PathDisplay
    >>> PathDisplay.from_result(denoise_path(make_doppler(random_state=0)[0])).ax_.get_xlabel()
    'beta'
    """

    def __init__(
        self, parameters: ArrayLike, criterion: ArrayLike, *, best_index: int, name: str
    ) -> None:
        self.parameters = check_signal(parameters, "parameters")
        self.criterion = check_signal(criterion, "criterion")
        self.best_index = best_index
        self.name = name

    @classmethod
    def from_result(cls, path: DenoisePath | PPTSVDPath, *, ax: Any = None, **line_kw: Any) -> Self:
        """Draw what `denoise_path` or `pptsvd_path` gave; see `plot`."""
        check_kind(path, "path", DenoisePath | PPTSVDPath, "Use denoise_path or pptsvd_path.")
        name, tried = ("k", path.ks) if isinstance(path, PPTSVDPath) else ("beta", path.betas)
        return cls(tried, path.criterion, best_index=path.best_index, name=name).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kw`` styles the line of the criterion."""
        self.ax_ = ax = new_axes(size=(6, 4)) if ax is None else ax
        self.figure_ = ax.figure
        x, y, ordered = self.parameters, self.criterion, np.argsort(self.parameters)
        (self.line_,) = ax.plot(x[ordered], y[ordered], **{"marker": ".", **line_kw})
        chosen = f"chosen: {self.name} = {x[self.best_index]:.4g}"
        ax.plot(x[self.best_index], y[self.best_index], "o", color="C3", markersize=8, label=chosen)
        ax.set(xlabel=self.name, ylabel="Criterion (lower is better)")
        ax.set(xscale=_scale(x), yscale=_scale(y))
        ax.legend()
        return self


def _scale(values: np.ndarray) -> str:
    return "log" if 0 < 30 * values.min() < values.max() else "linear"


class TubeDisplay:
    """The tube of the contact problem, the string in it, and where they touch.

    Make one with `from_result`.

    Parameters
    ----------
    problem : ContactProblem
        What `contact_problem` gave.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    line_
        The line of the string.

    Examples
    --------
    >>> from skdiffreg import contact_problem
    >>> from skdiffreg.plotting import TubeDisplay
    >>> tube = contact_problem([0, 0, 0, 1, 1, 1], beta=0.3, order=1)
    >>> TubeDisplay.from_result(tube, centred=True).line_.get_ydata().round(6)
    array([-0.1, -0.2, -0.3, -0.2, -0.1])
    """

    def __init__(self, problem: ContactProblem) -> None:
        check_kind(problem, "problem", ContactProblem, "Pass what contact_problem gave.")
        self.problem = problem

    @classmethod
    def from_result(
        cls, problem: ContactProblem, *, ax: Any = None, centred: bool = False, **line_kw: Any
    ) -> Self:
        """Draw what `contact_problem` gave; see `plot`."""
        return cls(problem).plot(ax, centred=centred, **line_kw)

    def plot(self, ax: Any = None, *, centred: bool = False, **line_kw: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kw`` styles the line of the string.

        With ``centred``, the tube's centre is subtracted, so that a narrow tube can be seen.
        """
        self.ax_ = ax = new_axes() if ax is None else ax
        self.figure_ = ax.figure
        tube = self.problem
        base = tube.F if centred else 0
        centre, string, index = tube.F - base, tube.U - base, np.arange(len(tube.F))
        ax.fill_between(index, centre - tube.beta, centre + tube.beta, color="0.85", label="tube")
        (self.line_,) = ax.plot(index, string, **{"label": "string", **line_kw})
        contacts = tube.contact_points
        ax.plot(contacts, string[contacts], "o", color="C3", markersize=5, label="contact points")
        ax.set(xlabel="Index of the difference", ylabel="U - F" if centred else "U")
        ax.legend()
        return self
