"""A checked model and its data, in the clean form that both solvers take."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skdiffreg._core.input.parameters import check_choice, check_flag, check_integer, check_size
from skdiffreg._core.input.positions import Grid, make_grid
from skdiffreg._core.splines import Pieces
from skdiffreg._core.typing import Floats, Indices
from skdiffreg.operators._green import check_operator, invert_difference_matrix

MAX_FREE_ORDER = 4
MAX_DENSE_SAMPLES = 5000
MAX_STEP_RATIO = 10**12

ADVICE = (
    "The fit has lost digits to rounding. Use solver='fast', fewer knots or a lower order, round "
    "positions that nearly coincide, split the signal at very long gaps, or set values that dwarf "
    "the others, such as fill values, to NaN."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class KnotModel:
    """Everything that a user chooses but the number of knots.

    ``dictionary`` is the pseudo-inverse of a user's difference matrix.
    """

    n_samples: int
    order: int
    boundary: str
    zero_sum: bool = True
    refine: str | None = None
    solver: str = "fast"
    grid: Grid | None = None
    dictionary: Floats | None = None

    @property
    def n_nodes(self) -> int:
        """The number of distinct positions."""
        return self.n_samples if self.grid is None else len(self.grid.nodes)

    @property
    def has_sum(self) -> bool:
        """Whether ``sum(g)`` is a free parameter."""
        return not self.zero_sum and self.boundary != "free"

    @property
    def has_zero_sum(self) -> bool:
        """Whether eq. (4.19), ``sum(g) = 0``, is imposed. With free ends, there is no such sum."""
        return self.zero_sum and self.boundary != "free"

    @cached_property
    def unit(self) -> float:
        """A power of two near the mean step, so that dividing by it rounds nothing."""
        if self.grid is None or self.n_nodes == 1:
            return 1.0
        return 2.0 ** round(math.log2(np.ptp(self.grid.nodes) / (self.n_nodes - 1)))

    @property
    def sum_unit(self) -> float:
        """What turns a solver's ``sum(g)`` into that for positions with a mean step of 1."""
        if self.grid is None or self.n_nodes == 1:
            return 1.0
        return float(np.ptp(self.grid.nodes) / self.unit / (self.n_nodes - 1)) ** (self.order - 1)

    def nodes(self) -> Floats:
        """Return the positions in `unit`."""
        if self.grid is None:
            return np.arange(float(self.n_samples))
        return self.grid.nodes / self.unit

    def to_samples(self, nodes: Indices) -> Indices:
        """Return the first sample at each of some nodes."""
        return nodes if self.grid is None else self.grid.sample_of_node[nodes]

    def to_nodes(self, samples: Indices) -> Indices:
        """Return the node of each of some samples."""
        return samples if self.grid is None else self.grid.node_of_sample[samples]

    def spread(self, node_values: Floats) -> Floats:
        """Return the value of each sample's node."""
        return node_values if self.grid is None else self.grid.spread(node_values)


def make_model(
    n_samples: int,
    *,
    order: Any,
    boundary: Any,
    zero_sum: Any = True,
    refine: Any = None,
    solver: Any = "fast",
    positions: Any = None,
    difference_matrix: Any = None,
    dictionary: Floats | None = None,
) -> KnotModel:
    """Check a user's parameters. A ``dictionary`` from an earlier model spares the inversion."""
    if check_choice(boundary, "boundary", ("neumann", "periodic", "free")) == "free":
        order = check_integer(order, "order", 1, MAX_FREE_ORDER)
    else:
        order, boundary = check_operator(order, boundary)
    if check_choice(solver, "solver", ("fast", "dense")) == "dense":
        remedy = "Use solver='fast'."
        check_size(n_samples, MAX_DENSE_SAMPLES, "The length for solver='dense'", remedy)
    zero_sum = check_flag(zero_sum, "zero_sum")
    refine = check_choice(refine, "refine", (None, "prune", "exchange"))
    if difference_matrix is not None and dictionary is None:
        if positions is not None or boundary == "free":
            raise ValueError(
                "difference_matrix replaces order, boundary and positions. Leave those out."
            )
        dictionary = invert_difference_matrix(difference_matrix, "difference_matrix")
        if len(dictionary) != n_samples:
            raise ValueError(
                f"difference_matrix has shape {dictionary.shape}, but a signal has {n_samples} "
                "samples. Give it one row and one column for each sample."
            )
    grid = make_grid(positions, n_samples)
    if grid is not None and len(grid.nodes) > 1:
        steps = np.diff(grid.nodes)
        if steps.max() / MAX_STEP_RATIO > steps.min():
            raise ValueError(
                f"The steps of positions may differ by a factor of {MAX_STEP_RATIO:.0e}, but run "
                f"from {steps.min():g} to {steps.max():g}. Round positions that nearly coincide."
            )
    return KnotModel(
        n_samples=n_samples,
        order=order,
        boundary=boundary,
        zero_sum=zero_sum,
        refine=refine,
        solver=solver,
        grid=grid,
        dictionary=dictionary,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class KnotProblem:
    """Signals of about unit size at the nodes where they are known.

    A solver's knots are *sites*: indices into ``known``. Keeping knots out of gaps is what makes
    every fit unique.

    Attributes
    ----------
    data : ndarray of shape (n_known, n_signals)
        ``(signal - offset - trend) / scale``.
    weights : ndarray of shape (n_known,)
        The user's weights over ``weight_scale``.
    trend : Pieces, optional
        One polynomial, which costs no knot.
    exact : float
        The misfit that rounding alone explains.
    blur : float
        The part of ``exact`` that comes from values far beyond the others.
    ordinary_norm : float
        The weighted norm of errors as large as the ordinary values, which far ones may dwarf.
    allowed : range, optional
        The sites that can be knots, if not all that the model allows.
    """

    model: KnotModel
    known: Indices
    data: Floats
    weights: Floats
    offset: float = 0.0
    trend: Pieces | None = None
    scale: float = 1.0
    weight_scale: float = 1.0
    exact: float = 0.0
    blur: float = 0.0
    ordinary_norm: float = math.inf
    allowed: range | None = None

    def restore(self, values: Floats) -> Floats:
        """Turn values at the nodes into the user's units, in place."""
        values *= self.scale
        if self.trend is not None:
            values += self.trend.to_ppoly()(self.model.nodes())
        values += self.offset
        return values

    @property
    def unit(self) -> float:
        """What an error of 1 is to the user, at a weight of 1."""
        return self.scale * math.sqrt(self.weight_scale)

    @property
    def order(self) -> int:
        """The model's order, lowered if too few samples are known to fix its polynomial."""
        free = self.model.boundary == "free"
        return min(self.model.order, len(self.known)) if free else self.model.order

    @property
    def sites(self) -> range:
        """The sites that can be knots."""
        if self.allowed is not None:
            return self.allowed
        if self.model.boundary == "free":
            return range((self.order + 1) // 2, len(self.known) - self.order // 2)
        return range(len(self.known))


class KnotSolution(NamedTuple):
    """The best fit on some knots, in the units of its problem."""

    values: Floats  # At every node.
    g: Floats  # At the knots.
    g_sum: float
    pieces: Pieces | None = None
    accurate: bool = True
