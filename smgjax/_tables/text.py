"""From a file's bytes to its text: the one place where input is decoded."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"\x1f\x8b": "compressed: unpack it first",
    b"BZh91AY": "compressed: unpack it first",
    b"\xfd7zXZ": "compressed: unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file: save it as .xlsx or CSV",
    b"PAR1\x15": "a Parquet file: save it as CSV",
}


def decode(data: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with `\\n` ending its lines, and a note if the encoding had to be assumed.

    A byte-order mark overrules `encoding`.

    >>> decode("größe\\r1\\r".encode("utf-16"))
    ('größe\\n1\\n', [])
    """
    for start, reason in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"it is {reason}")
    notes = []
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None:
        encoding = _unmarked(data)
        if encoding == "windows-1252":
            notes.append("not UTF-8, so read as Windows-1252; if letters are wrong, use --encoding")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown --encoding {encoding!r}; one example is cp1250") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding} text: save the file as UTF-8, or give its --encoding"
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is not a text file or an .xlsx workbook: save it as CSV")
    return re.sub("\r+\n|\r", "\n", text), notes


def _unmarked(data: bytes) -> str:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        # Damaged UTF-8 is to be reported: another encoding would garble the letters that are right.
        rest = data.decode(errors="replace")
        if len(re.findall("[^\0-\x7f\ufffd]", rest)) < rest.count("\ufffd"):
            return "windows-1252"
    return "utf-8"
