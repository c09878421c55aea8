"""The folder in which compiled stages outlive a process. docs/scale.md describes it for users.

Whoever can write an entry can run code as its reader, so only what is the user's alone is read.
No fault of the disk is an error here: it costs a compilation and nothing else.
"""

import hashlib
import logging
import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

VARIABLE = "SMGJAX_CACHE"
MOST_BYTES = 2**28  # the stages of some hundred kinds and sizes of problem
SUFFIX = ".smgjax-program"  # nothing else in the folder is ever counted or removed
_DIGEST_BYTES = hashlib.sha256().digest_size


def location() -> Path | None:
    """`None` if the cache is turned off, or if the user has no home."""
    if chosen := os.environ.get(VARIABLE):
        return None if chosen == "0" else Path(os.path.abspath(os.path.expanduser(chosen)))
    with suppress(OSError, RuntimeError, KeyError):
        default = platformdirs.user_cache_path("smgjax")
        if default.is_absolute() and default.parent.parent.is_dir():
            return default
    return None


def _is_private(status: os.stat_result) -> bool:
    """Windows keeps a user's folders private by other means than these bits."""
    others_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return os.name != "posix" or (status.st_uid == os.getuid() and not others_write)


def fault(folder: Path) -> str | None:
    """Why this folder, which exists, is not used."""
    if not folder.is_dir():
        return f"it is not a folder. Set {VARIABLE} to one"
    if not _is_private(folder.stat()):
        return f"other users can write to it. Close it with chmod 700, or set {VARIABLE} to another"
    return None


@cache
def _say_once(message: str) -> None:
    logging.getLogger("smgjax").warning(message)


def opened() -> Path | None:
    """The folder, made if need be, unless it cannot be had or trusted."""
    if (folder := location()) is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        why = fault(folder)
    except OSError:
        return None
    if why is not None:
        _say_once(f"smgjax keeps no compiled programs in {folder}: {why}.")
    return None if why else folder


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(folder: Path, name: str) -> bytes | None:
    """What was written under this very name, if it is whole."""
    path = folder / (name + SUFFIX)
    try:
        if not stat.S_ISREG(path.lstat().st_mode):
            return None
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read(MOST_BYTES)
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # which marks it as used
    return content if digest == _digest(name, content) else None


def write(folder: Path, name: str, content: bytes) -> None:
    """Other processes see the whole entry or none. Those unused for longest make room."""
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, folder / (name + SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
    with suppress(OSError):
        shrink(folder, MOST_BYTES)


def entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.glob("*" + SUFFIX):
        with suppress(FileNotFoundError):  # another process has just removed it
            found[path] = path.lstat()
    return found


def shrink(folder: Path, most_bytes: int) -> None:
    """Keep only the latest entries that fit."""
    total = 0
    for path, status in sorted(entries(folder).items(), key=lambda entry: -entry[1].st_mtime):
        total += max(status.st_size, 1)
        if total > most_bytes:
            path.unlink(missing_ok=True)
