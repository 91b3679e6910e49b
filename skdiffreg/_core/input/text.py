"""Numbers and dates that arrived as text, as they do from a file with one stray entry."""

import re
from collections.abc import Iterable
from typing import Any

# Digits with any separators, and perhaps a sign, an exponent, a currency or a percent sign.
_NUMBER = re.compile(
    r"[(\s]*[-+\N{MINUS SIGN}]?[$€£¥]?\s*[-+]?"
    r"(\d[\d.,'\N{RIGHT SINGLE QUOTATION MARK}\s]*|[.,]\d+)([eE][-+]?\d+)?"
    r"\s*[%$€£¥]?[-)\s]*"
)
_MONTH = r"(jan|feb|m[aäá]r|a[pvb]r|ma[yi]|jun|jul|au?go?|sep|o[ck]t|nov|d[eéi][cz])[^\W\d]*\.?"
_DATE = re.compile(
    rf"\s*(\d{{1,4}}([-/.])\s?\d{{1,2}}\2\s?\d{{2,4}}|\d{{4}}[-/]\d{{1,2}}([-/]\d)?"
    rf"|(\d{{1,2}}\.?[-\s])?{_MONTH}[-\s](\d{{1,2}},?\s)?\d{{2,4}})([T\s,]+\d{{1,2}}:\d\d.*)?\s*",
    re.IGNORECASE,
)


def looks_like_date(entry: Any) -> bool:
    """Tell whether an entry is text that a person would read as a date."""
    return isinstance(entry, str) and bool(_DATE.fullmatch(entry))


def looks_like_number(entry: Any) -> bool:
    """Tell whether an entry is a number, or text that a person in some country reads as one."""
    if not isinstance(entry, str):
        return isinstance(entry, int | float)
    return bool(_NUMBER.fullmatch(entry)) and not looks_like_date(entry)


def describe_text(entries: Iterable[Any]) -> str:
    """Name the text that keeps a column from being read as numbers or dates, with the remedy."""
    texts = [entry for entry in entries if isinstance(entry, str | bytes)]
    if any(map(looks_like_date, texts)):
        entry = min(texts, key=looks_like_date)  # One that is no date, if there is any.
        return (
            f"such as {str(entry)!r}. Drop any row that has no date, and convert the others with "
            "pandas.to_datetime, in their format."
        )
    strays = [text for text in texts if not looks_like_number(text)]
    separated = [text for text in texts if not _parses(text)]
    if len(strays) < len(separated):
        number = next(filter(looks_like_number, separated))
        return (
            f"such as {str(number)!r}. Read the file with its decimal= and thousands=, and strip "
            "any unit."
        )
    if strays:
        return (
            f"such as {str(strays[0])!r}. If that marks a missing value, read the file with it "
            "among na_values=. If it is a heading, pass skiprows=."
        )
    return f"such as {str(texts[0])!r}. Convert it to numbers, as astype(float) does."


def _parses(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
