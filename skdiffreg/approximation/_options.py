"""The arguments of `green_omp`, checked once, and the model that they make of a signal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from skdiffreg._core.input.parameters import check_choice, check_integer, check_number, is_auto
from skdiffreg._core.noise.options import NoiseOptions, check_noise
from skdiffreg._core.typing import Floats
from skdiffreg.approximation._pursuit.bound import ErrorBound
from skdiffreg.approximation._pursuit.problem import KnotModel, make_model

DEFAULT_ORDER = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class KnotOptions:
    """The arguments of `green_omp`. None stands for ``"auto"``.

    ``dictionary`` is the pseudo-inverse of ``difference_matrix``, if that is known already.
    """

    n_knots: int | None
    bound: ErrorBound | None
    order: int | None
    boundary: str
    zero_sum: Any
    refine: Any
    solver: Any
    positions: Any
    difference_matrix: Any
    noise: NoiseOptions
    dictionary: Floats | None = None

    @property
    def counts_by_noise(self) -> bool:
        """Whether the noise decides the number of knots."""
        return self.n_knots is None and self.bound is None

    @property
    def orders(self) -> list[int]:
        """The orders among which ``"auto"`` chooses, the default first; or else none."""
        if self.order is not None or self.difference_matrix is not None:
            return []
        has_odd_orders = self.boundary in ("auto", "free")
        return [DEFAULT_ORDER, 1, 3, 4] if has_odd_orders else [DEFAULT_ORDER, 4]

    def with_params(self, params: Mapping[str, Any]) -> Self:
        """Return the options with some decided arguments in place."""
        return replace(self, **params)

    def model(self, n_samples: int) -> KnotModel:
        """Check the other arguments against signals of this length."""
        order = DEFAULT_ORDER if self.order is None else self.order
        boundary = self.boundary
        if boundary == "auto":  # The paper's operators have even orders.
            boundary = "free" if order % 2 else "neumann"
        return make_model(
            n_samples,
            order=order,
            boundary=boundary,
            zero_sum=self.zero_sum,
            refine=self.refine,
            solver=self.solver,
            positions=self.positions,
            difference_matrix=self.difference_matrix,
            dictionary=self.dictionary,
        )


def check_knot_options(
    *,
    n_knots: Any,
    max_error: Any,
    rms_error: Any,
    order: Any,
    boundary: Any,
    zero_sum: Any,
    refine: Any,
    solver: Any,
    positions: Any,
    difference_matrix: Any,
    noise: Any,
    noise_std: Any,
) -> KnotOptions:
    """Check what can be checked without the data."""
    count = None if is_auto(n_knots, "n_knots") else check_integer(n_knots, "n_knots")
    bound = _check_bound(max_error, rms_error, count, refine)
    noise_options = check_noise(noise, noise_std)
    if count is not None or bound is not None:
        noise_options = noise_options.white_if_auto()
    return KnotOptions(
        n_knots=count,
        bound=bound,
        order=None if is_auto(order, "order") else check_integer(order, "order", 1, 4),
        boundary=check_choice(boundary, "boundary", ("auto", "neumann", "periodic", "free")),
        zero_sum=zero_sum,
        refine=refine,
        solver=solver,
        positions=positions,
        difference_matrix=difference_matrix,
        noise=noise_options,
    )


def _check_bound(
    max_error: Any, rms_error: Any, n_knots: int | None, refine: Any
) -> ErrorBound | None:
    arguments = {"max_error": max_error, "rms_error": rms_error}
    given = {name: check_number(each, name) for name, each in arguments.items() if each is not None}
    if not given:
        return None
    name = next(iter(given))
    if n_knots is not None:
        raise ValueError(
            f"{name} decides the number of knots, so it cannot be kept with n_knots={n_knots}. "
            f"Leave n_knots at 'auto', or leave {name} out."
        )
    if check_choice(refine, "refine", (None, "prune", "exchange")) != "exchange":
        raise ValueError(
            f"refine={refine!r} shortens the search for a number of knots, but {name} has a "
            "search of its own. Leave refine out."
        )
    return ErrorBound(**given)
