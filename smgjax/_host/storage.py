"""Versioned .npz files of pytrees: no pickle, written atomically.

The member `header` is JSON: `format`, `version`, and `tree`, the nesting of the arrays, which are
the members `0`, `1`, and so on. docs/formats.md describes it.
"""

import glob
import json
import os
import uuid
import zipfile
import zlib
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax
import numpy as np


def _describe(node: Any, arrays: list[np.ndarray]) -> Any:
    if node is None:
        return None
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, _describe(value, arrays)] for key, value in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_describe(item, arrays) for item in node]}
    if isinstance(node, str):
        return {"text": node}
    if jax.tree_util.all_leaves([node]):
        arrays.append(np.asarray(node))
        if arrays[-1].dtype.hasobject:
            raise ValueError(f"A {type(node).__name__} cannot be saved without pickle: use arrays.")
        return len(arrays) - 1
    named = jax.tree.leaves_with_path(node)
    paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in named]
    return {"named": [[p, _describe(a, arrays)] for p, (_, a) in zip(paths, named, strict=True)]}


def _rebuild(node: Any, arrays: Any) -> Any:
    if node is None:
        return None
    if isinstance(node, int):
        array = arrays[str(node)]
        fits = (
            array.dtype.kind in "biuf" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        )
        return jax.device_put(array) if fits else array
    ((kind, items),) = node.items()
    if kind == "text":
        return items
    if kind in ("dict", "named"):  # an OrderedDict keeps the order of the container's leaves
        pairs = [(key, _rebuild(value, arrays)) for key, value in items]
        return dict(pairs) if kind == "dict" else OrderedDict(pairs)
    return {"list": list, "tuple": tuple}[kind](_rebuild(item, arrays) for item in items)


def save(path: str | os.PathLike[str], name: str, version: int, tree: Any) -> None:
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    arrays: list[np.ndarray] = []
    header = json.dumps({"format": name, "version": version, "tree": _describe(tree, arrays)})
    members: dict[str, Any] = {str(i): array for i, array in enumerate(arrays)}
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            np.savez(file, header=np.array(header), **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Delete what killed writers of this file left behind."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"):
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], name: str, version: int, *also: tuple[str, int]) -> Any:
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
