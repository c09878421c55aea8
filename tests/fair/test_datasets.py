import hashlib
import http.server
import socket
import threading

import jax
import numpy as np
import pooch
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.datasets import load_diabetes

from smgjax import fair
from smgjax.fair import _datasets


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache, no data folder, and a download address that refuses connections."""
    monkeypatch.delenv("SMGJAX_DATA", raising=False)
    monkeypatch.setattr(_datasets, "_WAITS", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(_datasets, "_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        yield tmp_path / "smgjax" / "data"


@pytest.fixture
def served(cache, monkeypatch):
    """The files of a loopback server that stands in for the download site."""
    files = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = files.get(self.path[1:])
            body = body.pop(0) if isinstance(body, list) else body  # one answer for each try
            status, body = (body, b"") if isinstance(body, int) else (200, body)
            self.send_response(404 if body is None else status)
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(_datasets, "_URL", f"http://127.0.0.1:{server.server_port}/")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield files
        server.shutdown()


def made_up_heart(mark=0.5, rows=270, first_group=183):
    """Invented rows with the shape and group sizes of heart_scale."""
    return "".join(
        f"{(-1) ** i} 1:{mark} 2:{1 if i < first_group else -1} 13:1\n" for i in range(rows)
    ).encode()


def put(folder, content):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "heart_scale").write_bytes(content)


def test_diabetes_is_standardised_and_split_by_sex():
    data = fair.load("Diabetes")
    X, progression = load_diabetes(return_X_y=True)  # columns centred, with unit norm
    np.testing.assert_allclose(data.X, np.delete(X, 1, axis=1) * np.sqrt(442), atol=1e-6)
    np.testing.assert_array_equal(data.groups, X[:, 1] > 0)
    np.testing.assert_array_equal(data.y, progression > 140.5)


@pytest.mark.parametrize(
    "name, features, counts, step_size, minima",
    [
        ("heart", 12, [183, 87], 0.1, [0.3810, 0.1752]),
        ("australian", 13, [468, 222], 0.1, [0.3456, 0.2456]),
        ("svmguide3", 21, [1182, 61], 0.2, [0.4373, 0.3458]),
        ("german.numer", 23, [630, 370], 0.2, [0.4346, 0.4934]),
    ],
)
def test_paper_sets_download_and_have_the_known_minima(
    shared, served, x64, name, features, counts, step_size, minima
):
    served.update({path.name: path.read_bytes() for path in (shared / "data/libsvm").iterdir()})
    data = fair.load(name)
    assert data.X.shape == (sum(counts), features)
    assert np.bincount(data.groups).tolist() == counts
    assert data.step_size == step_size
    problem = fair.group_logistic(data.X, data.y, data.groups)
    f = jax.jit(jax.value_and_grad(lambda v, i: problem.value({"w": v[1:], "b": v[0]})[i]))
    found = [minimize(f, np.zeros(features + 1), args=(i,), jac=True).fun for i in range(2)]
    np.testing.assert_allclose(found, minima, atol=6e-5)


def test_lookup_order(cache, served, tmp_path, monkeypatch):
    served["heart_scale"] = made_up_heart(0.25)
    digest = hashlib.sha256(served["heart_scale"]).hexdigest()
    source = _datasets._SOURCES["heart"]._replace(sha256=digest)
    monkeypatch.setitem(_datasets._SOURCES, "heart", source)
    monkeypatch.setenv("SMGJAX_DATA", str(tmp_path / "mine"))
    assert fair.load("heart").X[0, 0] == 0.25
    assert [path.name for path in cache.iterdir()] == ["heart_scale"]
    served.clear()
    assert fair.load("heart").X[0, 0] == 0.25
    put(tmp_path / "mine", made_up_heart(0.75).replace(b"\n", b"\r\n"))
    assert fair.load("heart").X[0, 0] == 0.75


@pytest.mark.parametrize(
    "name, files, cause",
    [
        ("heart", {"heart_scale": made_up_heart()}, "wrong SHA-256"),
        ("svmguide3", {"svmguide3": b"<html>Please sign in</html>"}, "not in LIBSVM format"),
        ("heart", {}, "HTTPError"),
    ],
    ids=["hash", "format", "missing"],
)
def test_a_bad_download_never_enters_the_cache(cache, served, name, files, cause):
    served.update(files)
    with pytest.raises(OSError, match=cause):
        fair.load(name)
    assert not list(cache.iterdir())


def test_a_download_is_tried_three_times_unless_the_file_is_missing(served, monkeypatch):
    monkeypatch.setitem(
        _datasets._SOURCES, "heart", _datasets._SOURCES["heart"]._replace(sha256=None)
    )
    for failures in ([404], [503, 503, 503]):
        served["heart_scale"] = [*failures, made_up_heart()]
        with pytest.raises(OSError, match="could not download"):
            fair.load("heart")
        assert len(served["heart_scale"]) == 1
    served["heart_scale"] = [503, made_up_heart()[:500], made_up_heart(0.25)]
    assert fair.load("heart").X[0, 0] == 0.25


def test_offline_error_says_which_file_to_put_where(cache):
    with pytest.raises(OSError) as error:
        fair.load("german.numer")
    assert f"put the file german.numer_scale in {cache}, or set SMGJAX_DATA" in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "rows and features"),
        (b"\xff\xfe junk", "not in LIBSVM format"),
        (made_up_heart(rows=200), r"\(200, 13\), expected \(270, 13\)"),
        (made_up_heart(first_group=180), r"\(180, 90\) rows, expected \(183, 87\)"),
        (made_up_heart("nan"), "finite"),
        (b"2" + made_up_heart()[1:], "labels"),
    ],
    ids=["empty", "binary", "short", "groups", "nan", "label"],
)
def test_damaged_file(cache, content, cause):
    put(cache, content)
    with pytest.raises(ValueError, match=f"heart_scale is damaged.*{cause}.*delete it"):
        fair.load("heart")


@pytest.mark.parametrize("scale", [0.0, 1.0, 1e4])
def test_group_logistic_values_and_gradients(x64, scale):
    rng = np.random.default_rng(0)
    X, y, groups = rng.normal(size=(20, 4)), rng.integers(2, size=20), np.arange(20) % 3
    w, b = scale * rng.normal(size=4), scale * 0.7
    problem = fair.group_logistic(X, y, groups, l2=0.3)
    values = jax.jit(problem.value)({"w": w, "b": b})
    jacobian = jax.jit(jax.jacrev(problem.value))({"w": w, "b": b})
    for i in range(3):
        rows, labels = X[groups == i], y[groups == i]
        scores = rows @ w + b
        value = np.mean(np.logaddexp(0, scores) - labels * scores) + 0.15 * w @ w
        residual = expit(scores) - labels
        np.testing.assert_allclose(values[i], value, rtol=1e-12)
        np.testing.assert_allclose(jacobian["w"][i], residual @ rows / len(rows) + 0.3 * w)
        np.testing.assert_allclose(jacobian["b"][i], residual.mean(), atol=1e-12)


def test_neither_new_data_nor_a_new_penalty_recompiles():
    traces = []

    @jax.jit
    def value(problem):
        traces.append(1)
        return problem.value(problem.x0)

    for entry, l2 in [(1.0, 0.1), (2.0, 0.1), (2.0, 0.2)]:
        problem = fair.group_logistic(np.full((3, 2), entry), [0, 1, 1], [0, 1, 1], l2=l2)
        np.testing.assert_allclose(value(problem), np.log([2, 2]), rtol=1e-6)
    assert len(traces) == 1


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"X": [1.0, 2.0]}, "rows, features"),
        ({"X": [["a"], ["b"]]}, "numeric"),
        ({"X": [[1.0], [np.nan]]}, "not finite"),
        ({"X": [[1.0], [1e300]]}, "not finite in float32"),
        ({"y": [0, 1, 1]}, "one entry for each"),
        ({"y": [-1, 1]}, "only 0 and 1"),
        ({"groups": ["f", "m"]}, "integer codes"),
        ({"groups": [0, 2]}, "group 1 is empty"),
        ({"l2": -1.0}, "at least 0"),
    ],
)
def test_group_logistic_rejects_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        fair.group_logistic(**{"X": [[1.0], [2.0]], "y": [0, 1], "groups": [0, 1]} | change)
