"""The file inside a compressed one, and the names of the formats that are not read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from smgjax._tables import limits
from smgjax._tables.cells import listed

ZIP = b"PK\x03\x04"
_MAX_LAYERS = 3
_SIGNATURE = 512  # bytes that show a format; the furthest mark is in a tar archive's first block
_PIECE = 2**18  # bytes that are unpacked at a time
_TRIAL = 2**26  # bytes that show the rate of unpacking; bzip2 takes a few seconds for them
_IN_MEMORY = 2**28  # bytes; more go to a temporary file, so that a refusal takes little memory
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_NO_TABLE = re.compile(r"(?i)(^|/)(\.|__MACOSX/|thumbs\.db$|desktop\.ini$)")
_PAPERS = re.compile(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$|\.(md|pdf|names|html?|docx?)$")
_EXPORT, _UNPACK = "save it as CSV or Parquet", "unpack it first"
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel file: save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file: save it as .xlsx",
    rb"\$FL[23]": f"an SPSS file: {_EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file: {_EXPORT}",
    rb"ARROW1\0|FEA1\0": f"a Feather file: {_EXPORT}",
    rb"X\n\0\0\0|RD[XA][23]\n[XA]\n": f"an R (RDS or RData) file: {_EXPORT}",
    rb"SQLite format 3\0": "an SQLite database: save one of its tables as CSV",
    rb"\x89HDF\r\n": f"an HDF5 file: {_EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file: {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy file: {_EXPORT}",
    rb"\x80[\x04\x05]\x95": f"a Python pickle: {_EXPORT}",
    rb"%PDF-": "a PDF document: save its table as CSV",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard: {_UNPACK}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7-Zip archive: {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive: {_UNPACK}",
    rb".{257}ustar(\0| +\0)": f"a tar archive: {_UNPACK}",
}


def size(file: IO[bytes]) -> int:
    """A file's length in bytes. This rewinds it."""
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    return length


def signature(file: IO[bytes]) -> bytes:
    """A file's first bytes, which show its format. This rewinds it."""
    file.seek(0)
    start = file.read(_SIGNATURE)
    file.seek(0)
    return start


@contextmanager
def unpacked(path: Path, notes: list[str]) -> Iterator[IO[bytes]]:
    """The content of a file, without gzip, bzip2, xz or zip around it. A workbook stays whole."""
    with ExitStack() as files:
        file: IO[bytes] = files.enter_context(path.open("rb"))
        pieces = None if path.is_file() else _pieces(file)  # a pipe can be read only once
        for _ in range(_MAX_LAYERS + 1):
            if pieces is not None:
                file = files.enter_context(SpooledTemporaryFile(_IN_MEMORY))
                for piece in pieces:
                    file.write(piece)
                    limits.check_bytes(file.tell(), "it has over")
            if (pieces := _inside(file, notes)) is None:
                yield file
                return
    raise ValueError(f"it is compressed many times over: {_UNPACK}")


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, _PIECE), b"")


def _inside(file: IO[bytes], notes: list[str]) -> Iterator[bytes] | None:
    """The pieces of what a file holds, or None if it is a table itself."""
    start = signature(file)
    for mark, reason in _NOT_READ.items():
        if re.match(mark, start, re.DOTALL):
            raise ValueError(f"it is {reason}")
    limits.check_bytes(size(file))
    for mark, opener in _COMPRESSED.items():
        if re.match(mark, start):
            return _decompressed(file, opener)
    if not start.startswith(ZIP):
        return None
    with _zip(file) as archive:
        is_workbook = "[Content_Types].xml" in archive.namelist()
        names = archive.namelist() if is_workbook else [_member(archive.namelist(), notes)]
        limits.check_bytes(sum(archive.getinfo(name).file_size for name in names), "it unpacks to")
    return None if is_workbook else _unzipped(file, names[0])


def _decompressed(file: IO[bytes], opener: Callable[[IO[bytes]], Any]) -> Iterator[bytes]:
    """These formats do not say how much they hold, so the rate so far must show it."""
    packed, done = size(file), 0
    try:
        with opener(file) as inner:
            for piece in _pieces(inner):
                if (done := done + len(piece)) > _TRIAL:
                    limits.check_bytes(done * packed / file.tell(), "it would unpack to about")
                yield piece
    except _DAMAGE as error:
        raise ValueError(
            "it is compressed, but damaged or cut short: copy or download it again"
        ) from error


def _unzipped(file: IO[bytes], name: str) -> Iterator[bytes]:
    with _zip(file) as archive, archive.open(name) as inner:
        yield from _pieces(inner)


@contextmanager
def _zip(file: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    """The archive. Whatever goes wrong in reading it is named."""
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except RuntimeError as error:  # how zipfile reports both
        raise ValueError(
            f"it is a zip archive with a password or an unusual compression: {_UNPACK}"
        ) from error
    except (zipfile.BadZipFile, *_DAMAGE) as error:
        raise ValueError(
            "it is damaged or cut short, so not a readable .xlsx workbook or zip archive: "
            "copy or download it again"
        ) from error


def _member(names: list[str], notes: list[str]) -> str:
    """The one file of an archive that can be the table."""
    files = [n for n in names if not (n.endswith("/") or _NO_TABLE.search(str(PurePosixPath(n))))]
    tables = [name for name in files if not _PAPERS.search(name)] or files
    if not tables:
        raise ValueError("it is a zip archive with no file in it")
    if len(tables) > 1:
        raise ValueError(
            f"it is a zip archive of several files, {listed(tables)}: unpack it and name one"
        )
    if len(files) > 1:
        notes.append(f"read {tables[0]!r}, of the archive's {listed(files)}")
    return tables[0]
