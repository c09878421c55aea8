"""Run by test_compiling.py in a process of its own. For each kind of problem in turn, it prints the
programs that were compiled, the status, and a digest of the front."""

import hashlib
import json

import jax
import jax.numpy as jnp
import numpy as np
from toys import compilations

import smgjax
from smgjax import Problem

SECRET = np.float32(0.73519284)
ROWS = np.random.default_rng(0).normal(size=(2, 4000, 5)).astype("f4") + np.float32([[[0]], [[1]]])
ROWS[:, 0] = SECRET


def bowls(x):
    x = x["confidential"]
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - SECRET) ** 2)])


def in_two_parts(x):
    return bowls({"confidential": jnp.concatenate(x)})


def noisy(x, key):
    return bowls({"confidential": x["confidential"] + 0.1 * jax.random.uniform(key)})


def loss(x, rows):
    return float(SECRET) * jnp.mean((rows - x["confidential"][None]) ** 2)


def start(n):
    return {"confidential": np.full(n, SECRET)}


def in_ball(x):
    return jnp.sum(x["confidential"] ** 2) - 1


KINDS = {
    "plain": (Problem.from_function(bowls, start(5)), 100),
    "other names": (Problem.from_function(in_two_parts, (np.zeros(2), np.zeros(3))), 100),
    "constrained": (Problem.from_function(bowls, start(2), constraints=in_ball), 100),
    "sampled": (Problem.from_sampler(noisy, start(5)), 100),
    "data": (Problem.from_data(loss, list(ROWS), start(5)), 100),
}

if __name__ == "__main__":
    found, key = {}, jax.random.key(0)
    for kind, (problem, capacity) in KINDS.items():
        with compilations() as compiled:
            front = smgjax.pareto_front(problem, key, capacity)
        arrays = b"".join(np.asarray(a).tobytes() for a in jax.tree.leaves(front))
        found[kind] = compiled, int(front.status), hashlib.sha256(arrays).hexdigest()
    print(json.dumps(found))
