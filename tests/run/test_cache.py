"""Compiled stages on disk. A small stage stands for all, and a new table for a new process."""

import functools
import os
import shutil
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import commands
import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from toys import compilations

import smgjax
from smgjax._host import cache, programs, stages
from smgjax._maths import dominance

VALUES = np.random.default_rng(0).normal(size=77).astype(np.float32)


def use_jax_cache(folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    usual = jax.config.jax_compilation_cache_dir
    use_jax_cache(None)
    monkeypatch.setenv("SMGJAX_CACHE", str(tmp_path / "programs"))
    monkeypatch.setattr(programs, "kept", functools.cache(programs.kept.__wrapped__))
    yield tmp_path / "programs"
    use_jax_cache(usual)


def compiles(values=VALUES):
    """Whether a new process must, to get the right result."""
    programs.kept.cache_clear()
    with compilations() as compiled, stages.on_host(()):
        np.testing.assert_array_equal(stages.call(dominance.sort, values), np.sort(values))
    return bool(compiled)


def test_a_stage_is_kept_privately_and_no_setting_changes(folder):
    before = dict(jax.config.values)
    assert [compiles(), compiles()] == [True, False]
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(each.stat().st_mode) for each in (folder, entry)] == [0o700, 0o600]
    assert jax.config.values == before


def test_no_entry_names_a_file_of_the_caller(folder):
    limit = jax.config.jax_traceback_in_locations_limit
    jax.config.update("jax_traceback_in_locations_limit", 50)
    try:
        compiles()
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)
    (entry,) = folder.iterdir()
    assert b"test_cache" not in entry.read_bytes()


@pytest.mark.slow
def test_another_catalogue_of_the_same_sizes_finds_all_its_entries(folder):
    """So no entry holds a name or a value of either."""

    def solve(names, sizes, teeth):
        def f(x):
            size = x["size"] * x["teeth"] + jax.numpy.array([0.0, 1.0])[x[names[0]]]
            return {names[1]: size, "b": -size}

        x0 = {names[0]: names[1], "size": sizes[0], "teeth": teeth[0]}
        choices = {names[0]: names, "size": sizes, "teeth": teeth}
        problem = smgjax.Problem.from_function(f, x0, choices=choices)
        table = smgjax.pareto_front(problem, jax.random.key(0), 40).to_pandas()
        assert set(table["size"]) == set(sizes) and set(table["teeth"]) == set(teeth)
        return {entry.name: entry.read_bytes() for entry in folder.iterdir()}

    first = solve(["hush", "hushed"], [1.25, 7.5], range(3, 6))
    assert any(name.startswith("plan") for name in first)
    assert not any(b"hush" in content for content in first.values())
    assert solve(["a", "c"], [0.5, 300.0], range(20, 50, 10)).keys() == first.keys()


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "open", "pipe"])
def test_a_damaged_entry_is_compiled_again_and_mended(folder, damage):
    compiles(VALUES[:5])
    (other,) = folder.iterdir()
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    contents = {"empty": b"", "cut": whole[:-1], "flipped": flipped, "swapped": other.read_bytes()}
    entry.write_bytes(contents.get(damage, whole))
    if damage == "open":
        entry.chmod(0o666)
    if damage == "pipe":
        entry.unlink()
        os.mkfifo(entry)
    assert [compiles(), compiles()] == [True, False]


def test_a_folder_that_others_can_write_to_or_own_is_not_read(folder, monkeypatch, caplog):
    compiles()
    for mode in (0o720, 0o702):
        folder.chmod(mode)
        assert compiles()
    assert "chmod 700" in caplog.text and "chmod 700" in commands.run("cache")[1]
    folder.chmod(0o700)
    assert not compiles()
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


@pytest.mark.parametrize("fault", ["off", "file", "full", "homeless"])
def test_without_a_usable_folder_it_compiles(folder, tmp_path, monkeypatch, fault):
    def no_space(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.chdir(tmp_path)
    if fault == "off":
        monkeypatch.setenv("SMGJAX_CACHE", "0")
    elif fault == "file":
        folder.touch()
    elif fault == "full":
        monkeypatch.setattr(os, "replace", no_space)
    else:
        monkeypatch.delenv("SMGJAX_CACHE")
        monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
        monkeypatch.setenv("HOME", str(tmp_path / "nowhere"))
    assert compiles() and compiles()
    assert set(tmp_path.rglob("*")) <= {folder}


def test_the_default_folder_is_in_the_users_cache(folder, tmp_path, monkeypatch):
    monkeypatch.delenv("SMGJAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert [compiles(), compiles()] == [True, False]
    assert len(list((tmp_path / "cache" / "smgjax").iterdir())) == 1


def test_a_program_from_the_cache_of_jax_is_not_written_without_its_code(folder, tmp_path):
    use_jax_cache(str(tmp_path / "jax"))
    compiles()
    shutil.rmtree(folder)
    compiles()
    assert any((tmp_path / "jax").iterdir()) and not any(folder.iterdir())


@pytest.mark.parametrize("change", ["flags", "setting", "processor", "jaxlib"])
def test_whatever_a_program_depends_on_is_in_its_name(folder, monkeypatch, change):
    compiles()
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " ")
    elif change == "processor":
        monkeypatch.setattr("platform.machine", lambda: "another")
    elif change == "jaxlib":
        monkeypatch.setattr("jaxlib.__version__", "another")
    with jax.default_matmul_precision("bfloat16" if change == "setting" else None):
        assert [compiles(), compiles()] == [True, False]


def test_edited_source_never_meets_the_programs_of_the_old(folder, tmp_path, monkeypatch):
    def import_anew(text):
        (tmp_path / "module.py").write_text(text)
        cache._source.cache_clear()
        monkeypatch.setattr(cache, "_IMPORTED_AT", time.time() + 1)

    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    try:
        import_anew("a = 1")
        assert [compiles(), compiles()] == [True, False]
        import_anew("a = 2")
        assert [compiles(), compiles()] == [True, False]
        monkeypatch.setattr(cache, "_IMPORTED_AT", time.time() - 60)  # the edit came later
        assert compiles() and compiles()
    finally:
        cache._source.cache_clear()


def test_many_writers_leave_whole_entries_within_the_cap(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 50_000)

    def work(i):
        name, content = f"entry-{i % 9}", bytes([i % 9]) * 10_000
        cache.write(cache.opened(), name, content)
        return cache.read(folder, name) in (None, content)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(work, range(200)))
    assert 0 < sum(path.stat().st_size for path in folder.iterdir()) <= 50_000


def test_the_entry_unused_for_longest_goes_first(folder):
    for age, name in enumerate(["new", "old", "read"]):
        cache.write(cache.opened(), name, bytes(1000))
        os.utime(folder / (name + cache.SUFFIX), (1000 - age, 1000 - age))
    cache.read(folder, "read")
    cache.shrink(folder, 2500)
    assert {path.stem for path in folder.iterdir()} == {"new", "read"}


def test_the_command_shows_and_clears_only_programs(folder):
    compiles()
    (folder / "notes.txt").write_text("mine")
    status, out, _ = commands.run("cache")
    assert (
        status == 0 and str(folder) in out and ["programs", "1"] in map(str.split, out.split("\n"))
    )
    assert commands.run("cache", "clear")[0] == 0
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
