"""Versioned .npz files of pytrees: no pickle, written atomically.

The member `header` is JSON: `format`, `version`, and `tree`, the nesting of the arrays, which are
the members `0`, `1`, and so on. docs/formats.md describes it.
"""

import glob
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smgjax._types import PyTree

_ADDED_TO_NUMPY = 2  # the `isbuiltin` of types such as bfloat16


Description = int | dict[str, Any] | None  # a node of the header's `tree`; an int names a member


def _describe_array(leaf: object, arrays: list[np.ndarray]) -> Description:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words = _describe_array(jax.random.key_data(leaf), arrays)
        return {"key": [str(jax.random.key_impl(leaf)), words]}
    array = np.asarray(leaf)
    if array.dtype.hasobject:
        raise ValueError(f"A {type(leaf).__name__} cannot be saved without pickle: use arrays.")
    if array.dtype.isbuiltin == _ADDED_TO_NUMPY:  # an .npz would forget this type
        bits = _describe_array(array.view(f"u{array.itemsize}"), arrays)
        return {"bits": [array.dtype.name, bits]}
    arrays.append(array)
    return len(arrays) - 1


def _describe(node: PyTree, arrays: list[np.ndarray]) -> Description:
    """The nesting of `node`, for JSON. Its arrays are appended to `arrays`."""
    if node is None:
        return None
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, _describe(value, arrays)] for key, value in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_describe(item, arrays) for item in node]}
    if isinstance(node, str):
        return {"text": node}
    if jax.tree_util.all_leaves([node]):
        return _describe_array(node, arrays)
    named = jax.tree.leaves_with_path(node)
    paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in named]
    return {"named": [[p, _describe(a, arrays)] for p, (_, a) in zip(paths, named, strict=True)]}


def _rebuild(node: Description, arrays: Any) -> PyTree:
    if node is None:
        return None
    if isinstance(node, int):
        array = arrays[str(node)]
        if array.dtype == "V2":  # as release 0.1.0 wrote bfloat16
            return jax.device_put(array.view(jnp.bfloat16))
        fits = (
            array.dtype.kind in "biuf" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        )
        return jax.device_put(array) if fits else array
    ((kind, items),) = node.items()
    if kind == "text":
        return items
    if kind == "key":
        return jax.random.wrap_key_data(arrays[str(items[1])], impl=items[0])
    if kind == "bits":
        return jax.device_put(arrays[str(items[1])].view(jnp.dtype(items[0])))
    if kind in ("dict", "named"):  # an OrderedDict keeps the order of the container's leaves
        pairs = [(key, _rebuild(value, arrays)) for key, value in items]
        return dict(pairs) if kind == "dict" else OrderedDict(pairs)
    return {"list": list, "tuple": tuple}[kind](_rebuild(item, arrays) for item in items)


def resolve(path: str | os.PathLike[str]) -> Path:
    """The file that a symbolic link leads to, whether or not it exists yet."""
    return Path(os.path.realpath(path) if os.path.islink(path) else path)


def _inherit_permissions(draft: Path, earlier: os.stat_result) -> None:
    for owner in (-1, earlier.st_uid):  # all but root can keep the group at most
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(draft, owner, earlier.st_gid)
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(stat.S_IMODE(earlier.st_mode))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write, which takes the file's place and permissions only once it is complete."""
    path = resolve(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    if os.path.lexists(path) and not (path.is_file() or path.is_dir()):
        raise OSError(f"Cannot write {path}: it is not a regular file. Name another.")
    earlier = path.stat() if path.exists() else None
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        draft.touch(0o666 if earlier is None else 0o600)  # the earlier file may be private
        yield draft
        if earlier is not None:
            _inherit_permissions(draft, earlier)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], name: str, version: int, tree: PyTree) -> None:
    """Write a pytree atomically, as this `version` of the format `name`."""
    arrays: list[np.ndarray] = []
    header = json.dumps({"format": name, "version": version, "tree": _describe(tree, arrays)})
    members: dict[str, Any] = {str(i): array for i, array in enumerate(arrays)}
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, header=np.array(header), **members)
        file.flush()
        os.fsync(file.fileno())


def remove_drafts(path: Path) -> None:
    """Delete what killed writers of this file left behind."""
    path = resolve(path)
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"):
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], name: str, version: int, *also: tuple[str, int]) -> PyTree:
    """The tree in a file of this format, or of one of those in `also`."""
    known = dict([(name, version), *also])
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                header = json.loads(str(arrays["header"]))
                found = str(header["format"])
                if header["version"] <= known.get(found, -1):
                    return _rebuild(header["tree"], arrays)
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            NotImplementedError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not an {name} file: restore it or make it again."
            ) from error
    if found not in known:
        raise ValueError(f"{path} is an {found} file, not an {name} file.")
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {known[found]} that this "
        "release reads: upgrade smgjax."
    )
