"""The file inside a compressed one, and the names of the formats that are not read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath

from smgjax._tables.cells import listed

ZIP = b"PK\x03\x04"
_MAX_LAYERS = 3
_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ\0": lzma.decompress,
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


def unpack(data: bytes, notes: list[str]) -> bytes:
    """The content of a file, without gzip, bzip2, xz or zip around it. A workbook stays whole."""
    for _ in range(_MAX_LAYERS + 1):
        for start, reason in _NOT_READ.items():
            if re.match(start, data, re.DOTALL):
                raise ValueError(f"it is {reason}")
        inner = _unzip(data, notes) if data.startswith(ZIP) else _decompress(data)
        if inner is None:
            return data
        data = inner
    raise ValueError(f"it is compressed many times over: {_UNPACK}")


def _decompress(data: bytes) -> bytes | None:
    for start, decompress in _COMPRESSED.items():
        if re.match(start, data):
            try:
                return decompress(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    "it is compressed, but damaged or cut short: copy or download it again"
                ) from error
    return None


def _unzip(data: bytes, notes: list[str]) -> bytes | None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return None
            return archive.read(_member(archive.namelist(), notes))
    except RuntimeError as error:  # how zipfile reports both
        raise ValueError(
            f"it is a zip archive with a password or an unusual compression: {_UNPACK}"
        ) from error
    except (zipfile.BadZipFile, OSError, EOFError, zlib.error, lzma.LZMAError) as error:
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
