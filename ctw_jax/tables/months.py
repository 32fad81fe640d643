"""The names of the months, in English and five other languages of western Europe."""

import re

# Each line starts with the English abbreviation, which dateutil knows. Those of other languages
# that are English words, such as "set" and "gen", are left out, as "Set 12" is likelier a label.
_LINES = """
jan january januar jänner janvier janv enero ene janeiro gennaio
feb february februar février févr febrero fevereiro fev febbraio
mar march märz mär mrz mars marzo março
apr april avril avr abril abr aprile
may mai mayo maio maggio
jun june juni juin junio junho giugno giu
jul july juli juillet juil julio julho luglio lug
aug august août agosto ago
sep sept september septembre septiembre setembro settembre
oct october oktober okt octobre octubre outubro ottobre ott
nov november novembre noviembre novembro
dec december dezember dez décembre déc diciembre dic dezembro dicembre
""".strip().splitlines()
_NUMBERS = {name: number for number, line in enumerate(_LINES, 1) for name in line.split()}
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
        name = _LINES[number(found[1]) - 1][:3]
        return name if found[0] == found[1] else f" {name} "

    return _NAME_IN_A_DATE.sub(english, text)
