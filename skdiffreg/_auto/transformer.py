"""A transformer whose `fit` makes a `Decision`, and keeps it as plain data."""

from typing import Any

from skdiffreg._auto.decide import Decision
from skdiffreg._core.interface.transformer import RowTransformer


class DecidingTransformer(RowTransformer):
    """A transformer whose automatic parameters come from the one procedure."""

    def _set_decision(self, decision: Decision) -> None:
        self._set_noise(decision.noise)
        self._decision_ = {
            name: getattr(decision, name) for name in ("params", "sets_aside", "saturation")
        }

    def _decision(self) -> Decision:
        """Return what `fit` decided. Pickles before format 4 hold only the noise."""
        return Decision(self.noise_, **getattr(self, "_decision_", {}))

    def _arguments(self, *own: str) -> dict[str, Any]:
        """Return the parameters that the function has too: all but ``own``, and how to run."""
        skipped = {*own, "axis", "n_jobs", "verbose"}
        return {
            name: each for name, each in self.get_params(deep=False).items() if name not in skipped
        }
