"""Numbers that name categories, such as section 1.10 or office 007. Their zeros count.

Stored models hold these spellings, so a change here needs a new version of their format.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping

from smgjax._tables import cells

_CODE = re.compile(r"([+-]?)(\d*)(\.\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def spelling(text: str) -> str:
    """A number with all its zeros, a decimal point and no plus sign; "" for any other text.

    >>> spelling("+007"), spelling("1,10"), spelling(".5"), spelling("1,000"), spelling("A1")
    ('007', '1.10', '0.5', '', '')
    """
    text = cells.fold(text).rstrip(".").replace("−", "-")
    found = _CODE.fullmatch(text.replace(",", "."))
    if not found or not (found[2] or found[3]) or _THOUSANDS.fullmatch(text):
        return ""
    sign = "-" if found[1] == "-" and float(found[0]) else ""
    return sign + (found[2] or "0") + (found[3] or "")


def _whole(code: str) -> str:
    """The code without the .0 that programs add to a whole number."""
    return re.sub(r"\.0+$", "", code)


def _by_number(codes: Iterable[str]) -> dict[str, list[str]]:
    """The different spellings of each number."""
    found: dict[str, list[str]] = {}
    for code in sorted(set(codes)):
        found.setdefault(cells.key(code), []).append(code)
    return found


def learn(texts: Iterable[str]) -> tuple[str, ...]:
    """The codes among a column's texts. 1.0 is 1, unless the column has fractions, and codes that
    differ only in the zeros that end them.

    >>> learn(["007", "7", "7.0", "x"]), learn(["1", "1.0", "1.1", "1.10"])
    (('007', '7'), ('1', '1.0', '1.1', '1.10'))
    """
    spelled = set(map(spelling, texts)) - {""}
    shortened, dotted = set(map(_whole, spelled)), [code for code in spelled if "." in code]
    has_fractions = any("." in code for code in shortened)
    differ_in_final_zeros = len({code.rstrip("0") for code in dotted}) < len(dotted)
    return tuple(sorted(spelled if has_fractions and differ_in_final_zeros else shortened))


def key(known: Collection[str], own: Collection[str]) -> Callable[[str], str]:
    """What takes the place of `cells.key` in a column that had the `known` codes in training.

    Each of those is its own key. A code that has lost or gained zeros stands for the known code of
    its number, if that number has one spelling there and one among the file's `own` codes.

    >>> list(map(key(["007", "1.1"], ["7", "1.1", "1.10"]), ["7.0", "1.1", "1.10", "Yes"]))
    ['007', '1.1', '1.10', 'yes']
    """
    known, own, there, here = set(known), set(own), _by_number(known), _by_number(own)

    def find(text: str) -> str:
        if not (code := spelling(text)):
            return cells.key(text)
        if code not in known and code not in own:
            code = _whole(code)
        number = cells.key(code)
        is_clear = len(there.get(number, [])) == 1 and len(here.get(number, [])) <= 1
        return there[number][0] if is_clear else code

    return find


def doubts(known: Collection[str], keys: Mapping[str, str]) -> list[str]:
    """What the user should know of how a column's codes were matched.

    Args:
        known: The codes of training.
        keys: The key that each of the column's numbers was given, by its text.
    """
    taken = {code: spelling(own) for text, own in keys.items() if (code := spelling(text))}
    here, there, notes = _by_number(taken.values()), _by_number(known), []
    if apart := [code for alike in here.values() if len(alike) > 1 for code in alike]:
        notes.append(f"kept {cells.listed(apart)} apart; spell them alike if zeros do not count")
    changed = [c for c, own in taken.items() if c != own and (own in taken or _whole(c) != own)]
    if changed:
        matches = cells.listed(taken[code] for code in changed)
        notes.append(f"took {cells.listed(changed)} for {matches}, with other zeros")
    has_zeros = any(alike != [number] for number, alike in here.items())
    lost = [code for number in here if len(there.get(number, [])) > 1 for code in there[number]]
    if lost and not has_zeros:
        notes.append(
            f"training told {cells.listed(lost)} apart, but no code here has such zeros. If a "
            "spreadsheet dropped them, these rows are misread: save the column as text"
        )
    return notes
