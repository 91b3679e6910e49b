"""The levels of a category: which spellings are one level, and which text is no level at all."""

import re
import unicodedata
from typing import Any

import numpy as np

from skdiffreg._core.input.arrays import as_masked
from skdiffreg._core.input.tables import is_missing
from skdiffreg._core.input.text import describe_text, looks_like_date, looks_like_number
from skdiffreg._core.interface.warnings import warn
from skdiffreg._core.typing import Floats

_FEWEST_IDENTIFIERS = 10  # So many rows with a different text in each are no levels.
_INVISIBLE = "\0\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_PADDED_CODE = re.compile(r"0\d+")


def as_levels(column: Any) -> list[Any]:
    """Return Python's own values, with None for every kind of missing one."""
    return [_plain(entry) for entry in as_masked(column).tolist()]


def _plain(entry: Any) -> Any:
    """Return a value that any pickle can hold. An interval of pandas becomes its text."""
    entry = entry.item() if isinstance(entry, np.generic) else entry
    if is_missing(entry):
        return None
    return str(entry) if type(entry).__module__.startswith("pandas") else entry


def _canonical(level: Any) -> Any:
    """Drop the differences that no reader sees: outer blanks, and Unicode's forms of a letter."""
    if not isinstance(level, str):
        return level
    return unicodedata.normalize("NFC", level).strip().strip(_INVISIBLE) or None


def _caseless(level: Any) -> Any:
    level = _canonical(level)
    return level.casefold() if isinstance(level, str) else level


def refuse_misread_text(entries: list[Any], name: str) -> None:
    """Refuse a column of text of which most distinct entries are numbers, or dates."""
    distinct = [entry for entry in dict.fromkeys(entries) if entry is not None]
    if any(isinstance(entry, str) and _PADDED_CODE.fullmatch(entry) for entry in distinct):
        return  # Leading zeros mark codes, such as those of the post.
    for kind, resembles in (("dates", looks_like_date), ("numbers", looks_like_number)):
        if 2 * sum(map(resembles, distinct)) > len(distinct):
            raise ValueError(
                f"{name} holds {kind} as text, {describe_text(distinct)} If its values are "
                "levels, make it a category, or name it in categorical_features."
            )


def learn_levels(entries: list[Any], name: str) -> list[Any]:
    """Return the sorted levels among some entries, each in its shortest spelling."""
    spellings = sorted(set(entries), key=lambda entry: (len(str(entry)), str(entry)), reverse=True)
    by_canonical = {_canonical(entry): entry for entry in spellings}
    by_canonical.pop(None, None)
    levels = sorted(by_canonical.values(), key=lambda level: (isinstance(level, str), level))
    blanks = {entry for entry in spellings if _canonical(entry) is None}
    n_known = sum(entry not in blanks for entry in entries)
    if len(levels) == n_known >= _FEWEST_IDENTIFIERS:
        raise ValueError(
            f"{name} has a different value in each of its {n_known} rows, such as {levels[0]!r}, "
            "so it only names the rows. Drop it, or convert it to numbers or dates. If it holds "
            "whole lines of a file, read that with its sep=."
        )
    _warn_of_case(levels, name)
    return levels


def refuse_twin_labels(labels: list[Any]) -> None:
    """Refuse two classes that look the same. They cannot be merged, since `score` compares them."""
    if twins := _find_twins(labels, _canonical):
        raise ValueError(
            f"y has the labels {twins[0]!a} and {twins[1]!a}, which differ only in outer spaces "
            "or Unicode form. Spell each class in one way, as str.strip does."
        )
    _warn_of_case(labels, "y")


def _warn_of_case(levels: list[Any], name: str) -> None:
    if twins := _find_twins(levels, _caseless):
        warn(
            f"{name} has the levels {twins[0]!r} and {twins[1]!r}, which differ only in case and "
            "are kept apart. If they are one level, spell it in one way, as str.lower does."
        )


def _find_twins(levels: list[Any], key: Any) -> tuple[Any, Any] | None:
    """Return the first two levels that have the same key."""
    seen: dict[Any, Any] = {}
    for level in levels:
        if (first := seen.setdefault(key(level), level)) != level:
            return first, level
    return None


def find_levels(entries: list[Any], levels: list[Any], unseen: float, name: str) -> Floats:
    """Return each entry's index among the ``levels``, NaN if it is missing, or else ``unseen``.

    An entry matches its own spelling first, and then the one level that reads the same.
    """
    distinct = set(entries) - {None}
    index: dict[Any, float] = {None: np.nan} | {level: k for k, level in enumerate(levels)}
    for key in (_canonical, _caseless):
        if unmatched := distinct - index.keys():
            by_key: dict[Any, list[float]] = {None: [np.nan]}
            for k, level in enumerate(levels):
                by_key.setdefault(key(level), []).append(k)
            matches = {entry: by_key.get(key(entry), []) for entry in unmatched}
            index |= {entry: found[0] for entry, found in matches.items() if len(found) == 1}
    kinds = {isinstance(level, str) for level in levels}
    for entry in distinct - index.keys() if levels else ():
        if isinstance(entry, str) not in kinds:
            raise ValueError(
                f"{name} had levels such as {levels[0]!r} in fit, but now holds {entry!r}, so text "
                "and numbers are mixed up. Read both tables with the same dtype= for it."
            )
    return np.array([index.get(entry, unseen) for entry in entries], np.float64)
