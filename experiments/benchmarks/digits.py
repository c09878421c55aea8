"""Read two overlaid digits with one small network: the weighting rules, and a front of networks.

The images are scikit-learn's (Alpaydin and Kaynak, 1998). Held-out pairs are made of images that
no training pair uses. Every rule gets the same starts, batches and optimiser, and none is tuned.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from sklearn.datasets import load_digits

import smgjax
from experiments import common, figures
from smgjax import weighting

HIDDEN, BATCH, DECAY = 12, 64, 1e-3
HEADS = {"trunk": False, "heads": True}
CAPACITY = 48
RULES = {
    "fixed": weighting.fixed(),
    "min_norm": weighting.min_norm(),
    "upgrad": weighting.upgrad(),
    "pcgrad": weighting.pcgrad(),
    "preference": weighting.preference([1, 1]),
    "smoothed": weighting.smoothed(),
    "tracked": weighting.tracked(),
    "double_sampling": weighting.double_sampling(),
    "cagrad": weighting.cagrad(),
    "sdmgrad": weighting.sdmgrad(),
    "famo": weighting.famo(),
    "periodic": weighting.periodic(),
    "alternating": weighting.alternating(),
}


def pairs(seed: int, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training and held-out pairs: one digit at the top left, one two pixels down and right."""
    digits, rng, parts = load_digits(), np.random.default_rng(seed), []
    for pool in np.split(rng.permutation(len(digits.target)), [1200]):
        chosen = rng.choice(pool, (count, 2))
        first = np.pad(digits.images[chosen[:, 0]], ((0, 0), (0, 2), (0, 2)))
        second = np.pad(digits.images[chosen[:, 1]], ((0, 0), (2, 0), (2, 0)))
        x = np.maximum(first, second).reshape(count, -1) / 16 - 0.35
        parts.append((x.astype(np.float32), digits.target[chosen]))
    return parts


def network(key: Array) -> Any:
    w = jax.random.normal(key, (100, HIDDEN)) / 10
    heads = [(jnp.zeros((HIDDEN, 10)), jnp.zeros(10))] * 2
    return {"trunk": (w, jnp.zeros(HIDDEN)), "heads": heads}


def logits(net: Any, x: Array, task: int) -> Array:
    (w, b), (v, c) = net["trunk"], net["heads"][task]
    return jnp.tanh(x @ w + b) @ v + c


def loss(net: Any, rows: Any, task: int) -> Array:
    """A task's cross-entropy, with weight decay on the trunk and its own head."""
    labels = jax.nn.one_hot(rows[1][:, task], 10)
    size = jnp.sum(net["trunk"][0] ** 2) + jnp.sum(net["heads"][task][0] ** 2)
    entropy = optax.softmax_cross_entropy(logits(net, rows[0], task), labels)
    return entropy.mean() + DECAY / 2 * size


def losses(net: Any, rows: Any) -> Array:
    return jnp.stack([loss(net, rows, task) for task in range(2)])


LOSSES = [partial(loss, task=task) for task in range(2)]


@jax.jit
def scores(nets: Any, rows: Any, held_out: Any) -> dict[str, Array]:
    def score(net: Any) -> dict[str, Array]:
        found = {}
        for i, f in enumerate(losses(net, rows)):
            right = logits(net, held_out[0], i).argmax(axis=1) == held_out[1][:, i]
            found |= {f"f{i + 1}": f, f"accuracy {i + 1}": 100 * right.mean()}
        return found

    return jax.vmap(score)(nets)


@partial(jax.jit, static_argnames="steps")
def train(rule: Any, keys: Array, rows: Any, steps: int, scale: float) -> tuple[Any, Array]:
    """One network for each key, and its mean weights. `scale` multiplies the second loss."""
    tx = optax.chain(
        smgjax.multi_gradient(rule, task_specific=HEADS, num_objectives=2),
        optax.adam(optax.cosine_decay_schedule(2e-2, steps)),
    )

    def scaled(net: Any, batch: Any) -> Array:
        return losses(net, batch) * jnp.array([1, scale])

    def step(carry: Any, chosen: Array) -> tuple[Any, Array]:
        net, state, after = carry
        batch = jax.tree.map(lambda a: a[chosen], rows)
        # Independent batches are parts of this one, so that no rule sees more data.
        parts = [
            (batch[0][i :: rule.batches], batch[1][i :: rule.batches]) for i in range(rule.batches)
        ]
        first, *others = (jax.jacrev(scaled)(net, part) for part in parts)
        extra = dict(zip(("second", "third"), others, strict=False))
        updates, state = tx.update(
            first, state, net, value=scaled(net, batch), after=after, **extra
        )
        net = optax.apply_updates(net, updates)
        return (net, state, scaled(net, batch)), state[0].weights

    def run(key: Array) -> Any:
        first, second = jax.random.split(key)
        net, batches = network(first), jax.random.randint(second, (steps, BATCH), 0, len(rows[0]))
        (net, _, _), weights = jax.lax.scan(step, (net, tx.init(net), jnp.ones(2)), batches)
        return net, weights.mean(axis=0)

    return jax.lax.map(run, keys)


def draw(out: Path) -> None:
    runs, fronts = pd.read_csv(out / "runs.csv"), pd.read_csv(out / "front.csv")
    figure, axes = figures.panels(2, 2, (4.4, 3.4))
    views = (["f1", "f2"], "training loss"), (["accuracy 1", "accuracy 2"], "held-out accuracy %")
    for ax, (columns, name) in zip(axes, views, strict=True):
        for method, colour in (("defaults", figures.GREEN), ("starts", figures.BLUE)):
            own = fronts[fronts["method"] == method]
            ax.scatter(*own[columns].T.values, s=12, color=colour, label=f"front, {method}")
        fixed = runs[runs["rule"] == "fixed"]
        ax.scatter(*fixed[columns].T.values, marker="x", color=figures.ORANGE, label="fixed()")
        ax.set(xlabel=f"{name}, top left", ylabel=f"{name}, bottom right")
    axes[0].set(xscale="log", yscale="log")
    for axis in (axes[0].xaxis, axes[0].yaxis):
        axis.set_ticks([0.2, 0.5, 1, 2], ["0.2", "0.5", "1", "2"])
    axes[0].minorticks_off()
    axes[0].legend()
    figures.save(figure, out, "digits")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    count, steps, seeds, rounds = (400, 300, 2, 7) if args.quick else (2000, 2000, 10, 30)
    rows, held_out = pairs(args.seed, count)
    key = jax.random.key(args.seed)
    keys, parts, nets = jax.random.split(key, seeds), [], {}
    for name in ("fixed", "min_norm") if args.quick else RULES:
        nets[name] = train(RULES[name], keys, rows, steps, 1.0)[0]
        found = jax.device_get(scores(nets[name], rows, held_out))
        found["first weight if f2 is 4 f2"] = train(RULES[name], keys, rows, steps, 4.0)[1][:, 0]
        parts.append(pd.DataFrame({"rule": name, "seed": range(seeds)} | found))
    runs = pd.concat(parts)
    runs.to_csv(args.out / "runs.csv", index=False)
    runs["accuracy"] = (runs["accuracy 1"] + runs["accuracy 2"]) / 2
    runs["gain"] = runs["accuracy"] - runs.groupby("seed")["accuracy"].transform("first")
    by_rule = runs.drop(columns="seed").groupby("rule", sort=False)
    summary = by_rule.mean().assign(**{"gain error": by_rule["gain"].sem()})
    common.table(args, "rules", summary.reset_index())

    options: dict[str, dict[str, Any]] = {
        "defaults": {},
        "region": {},
        "optimizer": {"optimizer": optax.adam(1e-2)},
        "starts": {"starts": nets["fixed"]},
    }
    parts, summaries = [], []
    for name in ["starts"] if args.quick else options:
        region = (-0.3, 0.3) if name == "region" else None
        problem = smgjax.Problem.from_data(LOSSES, [rows, rows], network(key), region=region)
        front, seconds = common.timed(
            partial(smgjax.pareto_front, problem, key, CAPACITY, max_rounds=rounds, **options[name])
        )
        own = pd.DataFrame(jax.device_get(scores(front.x, rows, held_out)))[np.asarray(front.mask)]
        parts.append(own.assign(method=name))
        middle = own.loc[(own["f1"] + own["f2"]).idxmin()]
        summaries.append(
            {
                "method": name,
                "networks": len(own),
                "both losses below 1": (own[["f1", "f2"]] < 1).all(axis=1).sum(),
                "least mean loss": middle[["f1", "f2"]].mean(),
                "its accuracy": middle[["accuracy 1", "accuracy 2"]].mean(),
                "seconds": seconds,
                "status": smgjax.Status(int(front.status)).name,
            }
        )
    pd.concat(parts).to_csv(args.out / "front.csv", index=False)
    common.table(args, "fronts", summaries)
    draw(args.out)


if __name__ == "__main__":
    main()
