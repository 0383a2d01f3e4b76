"""Calls of functions and operators, listed by the kind that they return.

No form can fail, whatever its holes are filled with. The holes are:

    {kind}   any expression of that kind
    {@kind}  a stored column or a literal, whose size is therefore bounded
    {=kind}  an expression of exactly that type, and not of a domain or VARCHAR
    {?kind}  a literal or a parameter without a type
    {!name}  an expression within one of the GUARDS
    {#name}  one of the CHOICES
"""

import re

from forms import arrays, dates, documents, numbers, others, strings
from forms.choices import CHOICES, GUARDS

__all__ = ["CHOICES", "FORMS", "GUARDS", "HOLE", "operand_kind", "split"]

HOLE = re.compile(r"\{([@=?!#]?)([a-z_]\w*)\}")


def split(text: str) -> list[str]:
    """The forms of a list, which has one to a line or a semicolon between them."""
    return re.split(r"; |\n\s*", text.strip())


def operand_kind(form: str) -> str:
    """The kind of the first hole that a column can fill, if there is one."""
    for sigil, name in HOLE.findall(form):
        if sigil not in ("#", "?"):
            return GUARDS[name][0] if sigil == "!" else str(name)
    return ""


def _by_kind() -> dict[str, list[tuple[str, str]]]:
    forms: dict[str, list[tuple[str, str]]] = {}
    for module in (numbers, strings, dates, documents, arrays, others):
        for kind, text in module.FORMS.items():
            forms.setdefault(kind, []).extend((form, operand_kind(form)) for form in split(text))
    return forms


FORMS = _by_kind()
"""Each form with the kind of its operand."""
