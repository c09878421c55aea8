import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import smgjax

ROOT = Path(__file__).parents[1]


def test_the_library_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], {})
    plt.close("all")
    np.testing.assert_allclose(smgjax.Front.load("front.npz").select().x, [0.5, 0.5], atol=0.02)
    assert Path("front.png").stat().st_size > 1000
