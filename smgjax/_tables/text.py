"""From a file's bytes to its text: the one place where input is decoded."""

import codecs
import io
import re

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS = "Windows-1252"
_PIECE = 2**20  # bytes that are checked at a time, so that a large file is not copied


def decode(data: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with `\\n` ending its lines, and a note if the encoding had to be assumed.

    A byte-order mark overrules `encoding`.

    >>> decode("größe\\r1\\r".encode("utf-16"))
    ('größe\\n1\\n', [])
    """
    notes: list[str] = []
    return tidy(to_utf8(data, encoding, "", notes)).decode(), notes


def to_utf8(data: bytes, encoding: str | None, fallback: str, notes: list[str]) -> bytes:
    """The same text in UTF-8. What is not Unicode is taken for `fallback`, or Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding in (None, "utf-8") and _is_utf8(data):
        return data
    if encoding is None and _has_utf8_letters(data):
        encoding = "utf-8"  # and damaged: another encoding would garble the lines that are right
    elif encoding is None:
        encoding = fallback or _WINDOWS
        notes.append(f"not UTF-8, so read as {encoding}; if letters are wrong, use --encoding")
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"unknown --encoding {encoding!r}; one example is cp1250") from None
    except UnicodeDecodeError as error:
        if b"\0" in data and not encoding.startswith(("utf-16", "utf-32")):
            raise _not_text(data) from None
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding} text: save the file as UTF-8, or give its --encoding"
        ) from None


def tidy(data: bytes) -> bytes:
    """UTF-8 text without byte-order and end-of-file marks, and with `\\n` ending its lines."""
    if codecs.BOM_UTF8[:1] in data:  # one byte is found many times sooner than three
        data = data.replace(codecs.BOM_UTF8, b"")
    data = data.rstrip(b"\x1a\0")
    if b"\0" in data:
        raise _not_text(data)
    if b"\r" not in data:
        return data
    if _has_lone_return(data):
        return re.sub(b"\r+\n|\r", b"\n", data)
    return data.replace(b"\r", b"")


def _not_text(data: bytes) -> ValueError:
    line = data.count(b"\n", 0, data.index(0)) + 1
    return ValueError(
        f"line {line} holds a zero byte, so it is neither text nor a format that smgjax reads: "
        "save it as CSV"
    )


def _has_lone_return(data: bytes) -> bool:
    codes = np.frombuffer(data, np.uint8)
    pieces = (codes[start : start + _PIECE + 1] for start in range(0, len(codes), _PIECE))
    return data.endswith(b"\r") or any(
        ((piece[:-1] == ord("\r")) & (piece[1:] != ord("\n"))).any() for piece in pieces
    )


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    pieces = (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))
    try:
        for _ in codecs.iterdecode(pieces, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _has_utf8_letters(data: bytes) -> bool:
    """Whether some line is mostly sound UTF-8 beyond ASCII. Each line is judged on its own."""
    codes = np.frombuffer(data, np.uint8)
    following = codes[np.flatnonzero(codes[:-1] >= 0xC2) + 1]
    if not (following >> 6 == 0b10).any():  # no first byte of a letter is followed by a second
        return False
    lines = (line.decode(errors="replace") for line in io.BytesIO(data) if not line.isascii())
    return any(len(re.findall("[^\0-\x7f\ufffd]", text)) >= text.count("\ufffd") for text in lines)
