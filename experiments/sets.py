"""Problems on which to learn a Pareto set: two networks, a policy, and fronts of known form."""

import gzip
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smgjax import Problem

FASHION = Path("/usr/share/datasets/fashion-mnist")  # of Debian's package dataset-fashion-mnist
KERNELS = (9, 1, 10), (5, 10, 20)  # of the LeNet: side, channels in, channels out
HORIZON, TICK = 50, 0.05  # of the pendulum: steps, and seconds in each


def dense_layers(rng: np.random.Generator, *widths: int) -> list[tuple[Array, Array]]:
    """He's initialisation."""
    shapes = zip(widths[:-1], widths[1:], strict=True)
    drawn = ((rng.normal(0, (2 / i) ** 0.5, (i, o)), np.zeros(o)) for i, o in shapes)
    return [(jnp.asarray(w, "float32"), jnp.asarray(b, "float32")) for w, b in drawn]


def forward(layers: Any, h: Array, activation: Any = jax.nn.relu) -> Array:
    *hidden, (last, offset) = layers
    for w, b in hidden:
        h = activation(h @ w + b)
    return h @ last + offset


def overlaid(images: np.ndarray, labels: np.ndarray, chosen: np.ndarray, places: np.ndarray) -> Any:
    """Two images on each canvas, and their labels. `chosen` has shape (2, rows), and `places` has
    the row and column of each image's top left corner."""
    side, places = images.shape[1], np.broadcast_to(places, (*chosen.shape, 2))
    canvas = np.zeros((chosen.shape[1], *[side + places.max()] * 2), images.dtype)
    for layer, row in np.ndindex(chosen.shape):
        top, left = places[layer, row]
        window = canvas[row, top : top + side, left : left + side]
        np.maximum(window, images[chosen[layer, row]], out=window)
    return canvas, labels[chosen.T].astype(np.int32)


def _cross_entropies(logits: Array, labels: Array) -> Array:
    each = optax.softmax_cross_entropy_with_integer_labels(logits.reshape(-1, 2, 10), labels)
    return each.mean(axis=0)


def digit_losses(layers: Any, batch: Any) -> Array:
    return _cross_entropies(forward(layers, batch[0]), batch[1])


def two_digits(rows: int = 40_000) -> Problem:
    """3,524 weights read two of scikit-learn's digits (Alpaydin and Kaynak, 1998)."""
    from sklearn.datasets import load_digits

    digits, rng = load_digits(), np.random.default_rng(0)
    chosen = rng.integers(len(digits.target), size=(2, rows))
    images, places = digits.images.astype(np.float32) / 16, np.reshape([0, 2], (2, 1, 1))
    pixels, labels = overlaid(images, digits.target, chosen, places)
    data = pixels.reshape(rows, -1), labels
    return Problem.from_dataset(digit_losses, data, dense_layers(rng, 100, 24, 24, 20))


def rollout(layers: Any, key: Array) -> Array:
    """Hold an inverted pendulum on a swaying target, in gusts: the tracking error, and the effort.
    The policy sees the angle, its rate and the target."""
    start, gusts = jnp.split(jax.random.normal(key, (2 + HORIZON,)), [2])

    def tick(state: Any, given: Any) -> Any:
        (angle, rate), (target, gust) = state, given
        torque = 4 * forward(layers, jnp.stack([angle, rate, target]), jnp.tanh)[0]
        rate += TICK * (3 * jnp.sin(angle) - 0.3 * rate + torque) + 0.3 * TICK**0.5 * gust
        angle += TICK * rate
        return (angle, rate), jnp.stack([1 - jnp.cos(angle - target), torque**2])

    targets = 0.5 * jnp.sin(2 * TICK * jnp.arange(HORIZON, dtype=gusts.dtype))
    return jax.lax.scan(tick, tuple(0.3 * start), (targets, gusts))[1].mean(axis=0)


def pendulum() -> Problem:
    """A policy of 353 weights."""
    layers = dense_layers(np.random.default_rng(0), 3, 16, 16, 1)
    layers[-1] = jax.tree.map(lambda a: a / 10, layers[-1])  # it starts gently
    return Problem.from_sampler(rollout, layers)


def fonseca(n: int, bend: float = 0) -> Problem:
    """Fonseca and Fleming's concave front, in n variables and from a random start. With `bend`,
    its Pareto set is a parabola and no segment."""
    rng = np.random.default_rng(0)
    along, across = np.linalg.qr(rng.normal(size=(n, 2)))[0].T.astype(np.float32)

    def objectives(x: Array) -> Array:
        straight = x - bend * (1 - (x @ along) ** 2) * across
        squares = jnp.stack([jnp.sum((straight - along) ** 2), jnp.sum((straight + along) ** 2)])
        return 1 - jnp.exp(-squares)

    return Problem.from_function(objectives, rng.normal(0, n**-0.5, n).astype(np.float32))


def fonseca_front(points: int = 2000) -> np.ndarray:
    """Evenly spaced along its length."""
    t = np.linspace(-1, 1, 50 * points)
    f = 1 - np.exp(-(np.c_[t - 1, t + 1] ** 2))
    length = np.r_[0, np.linalg.norm(np.diff(f, axis=0), axis=1).cumsum()]
    return f[np.searchsorted(length, np.linspace(0, length[-1], points))]


def lenet_losses(model: Any, batch: Any) -> Array:
    h = batch[0][..., None].astype(jnp.float32) / 255
    for kernel, bias in model["convolutions"]:
        layout = "NHWC", "HWIO", "NHWC"
        h = jax.lax.conv_general_dilated(h, kernel, (1, 1), "VALID", dimension_numbers=layout)
        rows, side, _, channels = h.shape
        pooled = h.reshape(rows, side // 2, 2, side // 2, 2, channels).max(axis=(2, 4))
        h = jax.nn.relu(pooled + bias)
    return _cross_entropies(forward(model["dense"], h.reshape(len(h), -1)), batch[1])


def multi_fashion(folder: Path, rows: int, held_out: int) -> list[Problem]:
    """Pairs of Fashion-MNIST's images (Xiao, Rasul and Vollgraf, 2017) on 36 × 36 pixels, and a
    LeNet, after Lin and others (2019). From the middle, one image moves up to four pixels up and
    left, and the other down and right. Held-out pairs are made of the test images."""

    def read(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=header)

    rng, problems = np.random.default_rng(0), []
    kernels = [rng.normal(0, (2 / (k * k * i)) ** 0.5, (k, k, i, o)) for k, i, o in KERNELS]
    model = {
        "convolutions": [(k.astype(np.float32), np.zeros(k.shape[-1], "f")) for k in kernels],
        "dense": dense_layers(rng, 5 * 5 * 20, 50, 20),
    }
    for part, count in ("train", rows), ("t10k", held_out):
        images = read(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28)
        labels = read(f"{part}-labels-idx1-ubyte.gz", 8)
        places = 4 + np.reshape([-1, 1], (2, 1, 1)) * rng.integers(5, size=(2, count, 2))
        data = overlaid(images, labels, rng.integers(len(labels), size=(2, count)), places)
        problems.append(Problem.from_dataset(lenet_losses, data, model))
    return problems
