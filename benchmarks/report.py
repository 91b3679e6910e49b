"""Helpers for the Markdown that a benchmark's ``run`` returns."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path


class MissingDataError(Exception):
    """The benchmark needs the real data, and does not know where it is."""


def data_dir() -> Path:
    if "SKDIFFREG_DATA" not in os.environ:
        raise MissingDataError("SKDIFFREG_DATA does not name a folder of real data")
    return Path(os.environ["SKDIFFREG_DATA"])


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
