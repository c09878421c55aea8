"""The named data sets: where their files come from, and how their rows split into groups."""

import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smgjax._tables import records, text

_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_WAITS = (0.5, 2.0)  # seconds before the second try of a download, and before the third
_LASTING_REFUSALS = (401, 403, 404, 410)  # of HTTP


class Dataset(NamedTuple):
    """Rows for binary classification, each belonging to one group.

    Attributes:
        X: Inputs, shape (rows, features), without the feature that defines the groups.
        y: Labels, 0 or 1.
        groups: Each row's group, as an index into ``group_names``.
        group_names: What defines each group.
        step_size: The initial step size for PF-SMG and PF-MG; the paper's for its four sets.

    >>> data = load("diabetes")
    >>> isinstance(data, Dataset), data.X.shape, data.group_names
    (True, (442, 9), ('sex = 1', 'sex = 2'))
    """

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    group_names: tuple[str, ...]
    step_size: float


class _Source(NamedTuple):
    file: str
    features: int
    split: int  # 1-based, as in the file
    counts: tuple[int, int]  # rows where the split feature is 1, and the rest
    step_size: float
    sha256: str | None


_SOURCES = {
    "heart": _Source(
        "heart_scale", 13, 2, (183, 87), 0.1,
        "5defa0a4c4c5bdaf3f55ae3828310252e8565c13ee37ce279e0b86d82e7f4ce9",
    ),
    "australian": _Source(
        "australian_scale", 14, 1, (468, 222), 0.1,
        "86799bcc4dbcd41929a514fa181d1c1a40e01f009dee139d4141a194d7ecd9e3",
    ),
    # Public copies of svmguide3 differ in their line endings, so it has no single hash.
    "svmguide3": _Source("svmguide3", 22, 10, (1182, 61), 0.2, None),
    "german.numer": _Source(
        "german.numer_scale", 24, 24, (630, 370), 0.2,
        "97637cc6b994bd3fa78999c771bc044bea7a0cdf91d43b6ecfd10f7e7c4ebc82",
    ),
}  # fmt: skip
NAMES = ("diabetes", *_SOURCES)


def load(name: str) -> Dataset:
    """Load a named data set, split into two groups.

    ``diabetes`` comes with scikit-learn. The files of ``heart``, ``australian``, ``svmguide3``
    and ``german.numer`` are looked up in the folder ``$SMGJAX_DATA``, then in the user's cache,
    and otherwise downloaded into that cache, in up to three tries.

    Raises:
        ValueError: The name is unknown, or the file found is damaged.
        OSError: The file is missing and the download failed.

    Example:
        >>> data = load("diabetes")
        >>> data.X.shape, data.group_names
        ((442, 9), ('sex = 1', 'sex = 2'))
    """
    key = str(name).lower()
    if key == "diabetes":
        return _diabetes()
    if key not in _SOURCES:
        raise ValueError(f"unknown data set {name!r}; choose from {', '.join(NAMES)}")

    import pooch

    source = _SOURCES[key]
    cache = Path(pooch.os_cache("smgjax")) / "data"
    own = os.environ.get("SMGJAX_DATA")
    folders = [Path(own).expanduser(), cache] if own else [cache]
    for path in (folder / source.file for folder in folders):
        if path.is_file():
            try:
                return _read(path, source)
            except ValueError as error:
                raise ValueError(
                    f"{path} is damaged ({error}); delete it, or replace it with "
                    f"{_URL}{source.file}"
                ) from error
    try:
        return _download_patiently(source, cache)
    except (OSError, ValueError) as error:
        # The text of a connection error is a paragraph about connection pools.
        reason = error if type(error) is ValueError else type(error).__name__
        raise OSError(
            f"could not download {_URL}{source.file} ({reason}); put the file {source.file} "
            f"in {folders[0]}, or set SMGJAX_DATA to a folder that holds it"
        ) from error


def _diabetes() -> Dataset:
    from sklearn.datasets import load_diabetes

    raw = load_diabetes(scaled=False)
    sex = raw.feature_names.index("sex")
    X = np.delete(raw.data, sex, axis=1)
    return Dataset(
        X=(X - X.mean(axis=0)) / X.std(axis=0),
        y=(raw.target > np.median(raw.target)).astype(int),
        groups=(raw.data[:, sex] != 1).astype(int),
        group_names=("sex = 1", "sex = 2"),
        step_size=0.1,
    )


def _read(path: Path, source: _Source) -> Dataset:
    """Parse a LIBSVM file and check its contents, however its text is encoded."""
    try:
        content, _ = text.decode(path.read_bytes())
        sparse, labels = records.libsvm(content, zero_based=False)
    except ValueError as error:
        raise ValueError("not in LIBSVM format") from error
    shape = (sum(source.counts), source.features)
    if sparse.shape != shape:
        raise ValueError(f"rows and features are {sparse.shape}, expected {shape}")
    X = sparse.toarray()
    if not np.isfinite(X).all() or set(labels) != {-1, 1}:
        raise ValueError("expected finite features and the labels -1 and +1")
    groups = (X[:, source.split - 1] != 1).astype(int)
    counts = tuple(np.bincount(groups, minlength=2).tolist())
    if counts != source.counts:
        raise ValueError(f"the groups have {counts} rows, expected {source.counts}")
    return Dataset(
        X=np.delete(X, source.split - 1, axis=1),
        y=(labels > 0).astype(int),
        groups=groups,
        group_names=(f"feature {source.split} = 1", f"feature {source.split} != 1"),
        step_size=source.step_size,
    )


def _download_patiently(source: _Source, cache: Path) -> Dataset:
    """Try again after a failure that may pass: a lost connection, a busy server, a damaged file."""
    for seconds in _WAITS:
        try:
            return _download(source, cache)
        except (OSError, ValueError) as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            if status in _LASTING_REFUSALS or isinstance(error, PermissionError):
                raise
        time.sleep(seconds)
    return _download(source, cache)


def _download(source: _Source, cache: Path) -> Dataset:
    """Fetch a file, and let it into the cache only once it has passed every check."""
    import pooch

    cache.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds compiled programs too
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as staging:
        path = Path(staging) / source.file
        pooch.HTTPDownloader(timeout=20)(_URL + source.file, str(path), None)
        if source.sha256 and pooch.file_hash(str(path)) != source.sha256:
            raise ValueError("the file received has the wrong SHA-256")
        data = _read(path, source)
        path.replace(cache / source.file)
    return data
