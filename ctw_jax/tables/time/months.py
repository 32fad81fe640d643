"""The names of the months, in English and five other languages of western Europe."""

import re

from ctw_jax._support.extras import require

_dates = require("babel.dates")
_ENGLISH = _dates.get_month_names("abbreviated", locale="en")
_NUMBERS = {"mrz": 3} | {
    name.lower().rstrip("."): number
    for language in ("en", "de", "de_AT", "es", "fr", "it", "pt")
    for width in ("wide", "abbreviated")
    for context in ("format", "stand-alone")
    for number, name in _dates.get_month_names(width, context, language).items()
    # These are English words too, and "Set 12" is likelier a category.
    if name.rstrip(".") not in ("set", "gen", "out", "mag")
}
# This matches a whole word only, so that "Market 12" is not in March.
NAME = rf"(?<![^\W\d_])(?:{'|'.join(_NUMBERS)})(?![^\W\d_])\.?"
_NAME_IN_A_DATE = re.compile(rf"(?: de )?({NAME})(?: de )?", re.IGNORECASE)


def number(text: str) -> int:
    """Reads a month's name, or its number with or without an M before it."""
    name = text.strip().lower()
    return _NUMBERS.get(name.rstrip(".")) or int(name.lstrip("m"))


def in_english(text: str) -> str:
    """Puts the English abbreviation in place of a month's name in a date."""

    def english(found: re.Match[str]) -> str:
        name = _ENGLISH[number(found[1])]
        return name if found[0] == found[1] else f" {name} "

    return _NAME_IN_A_DATE.sub(english, text)
