"""Reads one cell of text as a number, and finds a table's decimal mark."""

import functools
import re
import unicodedata
from collections.abc import Iterable

from ctw_jax.tables.cells.errors import UnreadableError

# People type three kinds of minus. Currencies and per cent signs say nothing about a number.
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_DECORATION = re.compile(r"(US|R)?\$|[%£¥\u20a0-\u20bf]|^Rs\.? ?| (kr\.?|zł)$")
# Digits are grouped in threes, or as in India in twos before the last three.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)"
        rf"([1-9]\d{{0,2}}([{other} ']\d{{3}})+|{indian}\d*)"
        rf"(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other, indian in ((".", ",", r"[1-9]\d?(,\d\d)+,\d{3}|"), (",", ".", ""))
}
# A small m is left out, as it more often means metres or minutes.
_POWERS = {"k": 3, "K": 3, "M": 6, "B": 9, "bn": 9, "T": 12}
_SHORTHAND = re.compile(rf"([<>\u2264\u2265]=?)? ?(.*?) ?({'|'.join(_POWERS)})?")
_WEAK_VOTE = 1e-9  # However many of these there are, one clear cell outvotes them.


@functools.lru_cache(maxsize=1 << 15)
def plain_number(text: str, mark: str) -> float | None:
    """Reads `text` with the decimal mark `mark`, and returns None if it is not a number."""
    text = _DECORATION.sub("", unicodedata.normalize("NFKC", text)).translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):  # Accountants write a minus so.
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, "."))


def number(text: str, mark: str) -> float | None:
    """Like `plain_number`, but it also reads 66.71K, and a bound such as <1.

    A value below a positive limit counts as half of it, and any other bound as the limit itself.
    """
    if (value := plain_number(text, mark)) is not None:
        return value
    found = _SHORTHAND.fullmatch(text.strip())
    if not found or (value := plain_number(found[2], mark)) is None:
        return None
    if found[3]:  # Rounding to 15 digits keeps 66.71K exactly 66710.
        value = float(f"{value * 10 ** _POWERS[found[3]]:.15g}")
    return value / 2 if found[1] == "<" and value > 0 else value


def decimal_mark(texts: Iterable[str], separator: str | None) -> str | None:
    """Chooses the decimal mark by a vote of the cells that can be read with only one of the two.

    A cell that needs the other mark is later reported as an error in its own row.
    """
    votes, doubtful = {".": 0.0, ",": 0.0}, None
    for text in texts:
        point, comma = number(text, "."), number(text, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and ("," in text or separator == ";"):
            doubtful = text
        elif point != comma:
            # In a comma-separated file, 1.234 has a decimal point unless any cell says not.
            votes["."] += _WEAK_VOTE
    if doubtful and max(votes.values()) < 1:
        raise UnreadableError(
            f"{doubtful!r} may have a decimal or a thousands mark", "; set --decimal"
        )
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
