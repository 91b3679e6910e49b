"""What a fitted estimator stores of its solver: plain data, under keys that never change.

The keys are the names of the fields, as `tests/stored` holds them. Renaming one needs a migration.
"""

from dataclasses import fields
from typing import Any

from skdiffreg.deconvolution._blur.bases import (
    Basis,
    CosineBasis,
    Count,
    FourierBasis,
    KroneckerBasis,
    MatrixBasis,
)
from skdiffreg.deconvolution._blur.extension import Extension
from skdiffreg.deconvolution._truncated.constraint import Constraint
from skdiffreg.deconvolution._truncated.programme import Programme
from skdiffreg.deconvolution._truncated.solver import TruncatedSettings, TruncatedSolver

Stored = dict[str, Any]

_BASES: dict[str, type[Basis]] = {
    "matrix": MatrixBasis,
    "kronecker": KroneckerBasis,
    "cosine": CosineBasis,
    "fourier": FourierBasis,
}


def store_solver(solver: TruncatedSolver) -> Stored:
    """Return all that was prepared as plain data, with the first vertex chosen too."""
    basis = solver.basis
    [kind] = [kind for kind, cls in _BASES.items() if type(basis) is cls]
    extension = basis.extension and _write(basis.extension)
    return {
        "basis": {"kind": kind, "fields": _write(basis), "extension": extension},
        "constraint": _write(solver.constraint),
        "programme": solver.programme and _write(solver.programme.with_start()),
    }


def load_solver(stored: Stored, settings: TruncatedSettings, k: Count) -> TruncatedSolver:
    """Undo `store_solver`, without copying."""
    own, margin = stored["basis"]["fields"], stored["basis"].get("extension")
    # Version 0.1 extended data for the Fourier basis only, and kept it among that one's fields.
    if own.get("data_shape", own["shape"]) != own["shape"]:
        margin = own
    extension = margin and _read(Extension, margin)
    basis = _read(_BASES[stored["basis"]["kind"]], own | {"extension": extension})
    programme = stored["programme"] and _read(Programme, stored["programme"])
    return TruncatedSolver(settings, basis, k, _read(Constraint, stored["constraint"]), programme)


def _write(source: Any) -> Stored:
    names = (each.name for each in fields(source) if each.name != "extension")
    return {name: getattr(source, name) for name in names}


def _read(kind: Any, stored: Stored) -> Any:
    return kind(**{each.name: stored[each.name] for each in fields(kind) if each.name in stored})
