"""What a fitted estimator stores of its solver: plain data, under keys that never change.

Each table leads from a stored key to the field that holds its value today. Renaming a field
changes the right side only, and every pickle keeps opening.
"""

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

_SETTINGS = {"order": "order", "solver": "solver", "tol": "tol", "max_iter": "max_iter"}
_CONSTRAINT = {
    "kept": "kept",
    "polynomials": "polynomials",
    "footprints": "footprints",
    "fit": "fit",
}
_PROGRAMME = {
    "vectors": "vectors",
    "matrix": "matrix",
    "reduction": "reduction",
    "needs": "needs",
    "start": "start",
}
_EXTENSION = {
    "data_shape": "data_shape",
    "shape": "shape",
    "transfer": "transfer",
    "order": "order",
    "measures_noise": "measures_noise",
}
_BASIS = {
    "shape": "shape",
    "singular_values": "singular_values",
    "ranking": "ranking",
    "complete": "complete",
}
_BASES: dict[str, tuple[type[Basis], dict[str, str]]] = {
    "matrix": (MatrixBasis, _BASIS | {"left": "left", "right": "right"}),
    "kronecker": (KroneckerBasis, _BASIS | {"left": "left", "right": "right", "ranks": "ranks"}),
    "cosine": (CosineBasis, _BASIS | {"signs": "signs"}),
    "fourier": (FourierBasis, _BASIS | {"transfer": "transfer"}),
}


def store_settings(settings: TruncatedSettings) -> Stored:
    """Turn settings into plain data."""
    return _write(settings, _SETTINGS)


def load_settings(stored: Stored) -> TruncatedSettings:
    """Undo `store_settings`."""
    return TruncatedSettings(**_read(stored, _SETTINGS))


def store_solver(solver: TruncatedSolver) -> Stored:
    """Return all that was prepared as plain data, with the first vertex chosen too."""
    return {
        "basis": _store_basis(solver.basis),
        "constraint": _write(solver.constraint, _CONSTRAINT),
        "programme": solver.programme and _write(solver.programme.with_start(), _PROGRAMME),
    }


def load_solver(stored: Stored, settings: TruncatedSettings, k: Count) -> TruncatedSolver:
    """Undo `store_solver`, without copying."""
    constraint = Constraint(**_read(stored["constraint"], _CONSTRAINT))
    programme = None
    if stored["programme"] is not None:
        programme = Programme(**_read(stored["programme"], _PROGRAMME))
    return TruncatedSolver(settings, _load_basis(stored["basis"]), k, constraint, programme)


def _store_basis(basis: Basis) -> Stored:
    [(kind, keys)] = [(kind, keys) for kind, (cls, keys) in _BASES.items() if type(basis) is cls]
    extension = basis.extension and _write(basis.extension, _EXTENSION)
    return {"kind": kind, "fields": _write(basis, keys), "extension": extension}


def _load_basis(stored: Stored) -> Basis:
    (cls, keys), fields = _BASES[stored["kind"]], stored["fields"]
    margin = stored.get("extension")
    # Version 0.1 extended data for the Fourier basis only, and kept it among that one's fields.
    if fields.get("data_shape", fields["shape"]) != fields["shape"]:
        margin = fields | {"order": 1, "measures_noise": False}
    extension = None if margin is None else Extension(**_read(margin, _EXTENSION))
    return cls(**_read(fields, keys), extension=extension)


def _write(source: object, keys: dict[str, str]) -> Stored:
    return {key: getattr(source, field) for key, field in keys.items()}


def _read(stored: Stored, keys: dict[str, str]) -> dict[str, Any]:
    return {field: stored[key] for key, field in keys.items()}
