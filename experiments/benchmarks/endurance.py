"""Kill a checkpointed run at random moments, half of them during a write, and resume it.

After each kill the checkpoint must open, and the run must end where an uninterrupted one does.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import smgjax
from experiments import common

RUN = """
import sys, jax, smgjax
smgjax._run.loop._CHUNK_SECONDS = smgjax._run.loop._SAVE_SECONDS = 0  # write as often as it may
problem, key = smgjax.problems.get("MOP2"), jax.random.key(int(sys.argv[2]))
options = dict(max_rounds=int(sys.argv[3]), tol=0, callback=lambda _: print(end=".", flush=True))
smgjax.pareto_front(problem, key, checkpoint=sys.argv[1], **options)
"""


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    kills, rng, rows = 2 if args.quick else 20, np.random.default_rng(args.seed), []
    killed, whole = args.out / "killed.npz", args.out / "whole.npz"
    environment = {"JAX_COMPILATION_CACHE_DIR": str(args.out / "cache"), **os.environ}

    def launch(path: Path) -> subprocess.Popen:
        command = [sys.executable, "-c", RUN, path, str(args.seed), str(200 * kills)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment)

    def drafts() -> set[Path]:
        return set(args.out.glob(".killed.npz.*"))

    for path in (killed, whole):
        path.unlink(missing_ok=True)
    for kill in range(kills):
        with launch(killed) as process:
            process.stdout.read(2)  # two rounds, so that there is a checkpoint
            time.sleep(rng.uniform(0, 0.1))
            while kill % 2 and not drafts() and process.poll() is None:
                pass
            process.kill()
        rounds = int(smgjax.Front.load(killed).iterations)
        rows.append(
            {"killed": process.returncode < 0, "during a write": bool(drafts()), "round": rounds}
        )
    for path in (killed, whole):
        with launch(path) as process:
            process.communicate()
    ends = [smgjax.Front.load(path) for path in (killed, whole)]
    same = all(np.array_equal(*(getattr(end, name) for end in ends)) for name in vars(ends[0]))
    common.table(args, "kills", [row | {"same end": same} for row in rows])


if __name__ == "__main__":
    main()
