"""What the text of one cell means: nothing, a number or a category."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable

MISSING = {"", "?", "na", "n/a", "n.a", "nan", "null", "<na>", "\\n"}
MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_INVISIBLE = re.compile("[\0-\x1f\x7f-\x9f\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060]")
CURRENCIES = "$€£¥₹"
SIGNS = CURRENCIES + "%"
_AROUND = re.compile(rf"""^=?["']|["']$| ?[{CURRENCIES}] ?""")
_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width digits and signs
_FORMS |= dict.fromkeys(map(ord, "−–"), ord("-"))
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
LARGEST = 1e150  # squares must be finite
_BOUND = re.compile(r"^([<>]=?|[≤≥⩽⩾＜＞]) ?| ?[+＋]$")
_THOUSANDS = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(([, '’]\d{3})+|(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def tidy(text: str) -> str:
    """The text without control characters and needless spaces."""
    if text.isprintable() and "  " not in text:
        return text.strip()
    return " ".join(_INVISIBLE.sub("", " ".join(text.split())).split())


def fold(text: str) -> str:
    """The form in which names are compared: spaces and letter case do not count."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def is_missing(text: str) -> bool:
    """Whether a tidy cell is empty, or a mark such as `?` or `NA`."""
    return text.lower().rstrip(".") in MISSING


def key(text: str) -> str:
    """The form in which categories are compared. It is empty for a missing value.

    Stored models hold these keys, so a change here needs a new version of their format.

    >>> key(" >50K. "), key("+1.0"), key("NA")
    ('>50k', '1', '')
    """
    text = fold(text)
    if is_missing(text):
        return ""
    if _PLAIN.fullmatch(plain := text.replace(",", ".").replace("−", "-")):
        could_be_thousands = _THOUSANDS["."].fullmatch(text)
        if abs(float(plain)) < 1e15 and "e" not in plain and not could_be_thousands:
            return f"{float(plain) + 0:.15g}"
    return text.rstrip(". ")


def declared_key(declared: Collection[str], own: Collection[str] = ()) -> Callable[[str], str]:
    """What takes the place of `key` in a column whose values are `declared`.

    Each of those is its own key. Another tidy text stands for the one declared value with its
    `key`, unless its file declares both among its `own` values.

    >>> list(map(declared_key(["a", "A", "NA", "Yes", "1"]), ["A", "NA", "null", "YES", "1.0"]))
    ['A', 'NA', '', 'Yes', '1']
    """
    declared, own, alike = set(declared), set(own), dict[str, list[str]]()
    for value in declared:
        alike.setdefault(key(value), []).append(value)

    def find(text: str) -> str:
        if text in declared:
            return text
        if not key(text):
            return text if text in own else ""
        found = alike.get(key(text), [])
        return found[0] if len(found) == 1 and not {text, found[0]} <= own else text

    return find


def number(text: str, decimal: str) -> float:
    """The value of a tidy cell if `decimal` is the decimal mark, and NaN if it is no number.

    >>> number("1.234,5 €", ","), number("(12)", "."), number("5%", "."), number("1,5", ".")
    (1234.5, -12.0, 0.05, nan)
    """
    divisor = 1
    if not (_PLAIN.fullmatch(text) and (decimal == "." or "." not in text)):
        text = _AROUND.sub("", text.translate(_FORMS))
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        elif text.endswith("-"):
            text = "-" + text[:-1]
        if text.endswith("%"):
            text, divisor = text[:-1].rstrip(), 100
        other = "," if decimal == "." else "."
        if _THOUSANDS[decimal].fullmatch(text):
            text = re.sub(f"[{other} '’]", "", text)
        if other in text or not _PLAIN.fullmatch(text := text.replace(",", ".")):
            return math.nan
    value = float(text) / divisor
    return value if abs(value) < LARGEST else math.nan


def without_bound(text: str) -> str:
    """A tidy cell without the sign that makes a number a top or bottom code.

    >>> without_bound("15+"), without_bound("≥ 65"), without_bound("25-45")
    ('15', '65', '25-45')
    """
    return _BOUND.sub("", text, count=1)


def bound_ends(text: str, value: float) -> tuple[float, float]:
    """The least and the greatest number that a top or bottom code of this value stands for.

    >>> bound_ends("15+", 15.0), bound_ends("<1", 1.0)
    ((15.0, inf), (-inf, 0.9999999999999999))
    """
    far = -math.inf if text[0] in "<＜≤⩽" else math.inf
    is_strict = text[0] in "<＜>＞" and text[1] != "="
    near = math.nextafter(value, far) if is_strict else value
    return min(near, far), max(near, far)


def is_number(text: str) -> bool:
    """Whether a tidy cell is a number with either decimal mark."""
    return not (math.isnan(number(text, ".")) and math.isnan(number(text, ",")))


def listed(items: Iterable[str], most: int = 6) -> str:
    """Some of the items, quoted, for a message."""
    shown = [repr(text if len(text) <= 40 else text[:39] + "…") for text in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
