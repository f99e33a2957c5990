"""The cache of compiled kernels: on by default, private, bounded and self-mending."""

import os
import shutil
import stat
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.runtime import kernel_store
from jaxglm.runtime.cache_entries import HealingCache
from jaxglm.runtime.kernels import Kernel
from tests.runtime.programs import result_of, run, start

PROGRAM = """
import json, sys, warnings, jax
events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: events.append(event.rpartition("/")[2])
)
settings = dict(jax.config.values)
import jaxglm as jg
if sys.argv[1:]:
    jg.enable_cache(sys.argv[1])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fit = jg.glm("y ~ g", {"y": [1, 2, 6, 3], "g": list("abab")})
    figures = [*fit.coef, *fit.se, fit.deviance, fit.loglik]
print(json.dumps({
    "means": fit.fitted[:2].tolist(),
    "bits": [float(figure).hex() for figure in figures],
    "warnings": [str(warning.message) for warning in caught],
    "changed": [name for name, value in settings.items() if jax.config.values[name] != value],
    "compiled": events.count("backend_compile_duration"),
    "traced": events.count("jaxpr_trace_duration"),
}))
"""
SETTINGS = (
    "JAXGLM_NO_CACHE",
    "JAX_COMPILATION_CACHE_DIR",
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS",
    "XDG_CACHE_HOME",
)
pytestmark = [
    pytest.mark.xdist_group("cache"),
    pytest.mark.skipif(os.name != "posix", reason="homes and permissions are those of POSIX"),
]


def as_new_user(home):
    return {**dict.fromkeys(SETTINGS), "HOME": str(home)}


def entries(folder):
    return sorted(folder.rglob("*.kernel"))


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A home in which two processes fitted at once, with no setting, and what they found."""
    home = tmp_path_factory.mktemp("home")
    together = [start(PROGRAM, **as_new_user(home)) for _ in range(2)]
    return home, [result_of(process) for process in together]


@pytest.fixture
def from_cache(filled):
    """What a process finds if it needs no compiler."""
    return {**filled[1][0], "compiled": 0, "traced": 0}


def test_two_processes_at_once_fill_a_private_folder(filled):
    home, results = filled
    for result in results:
        assert (result["means"], result["warnings"], result["changed"]) == (approx([3.5, 2.5]), [], [])
    assert min(max(result[count] for result in results) for count in ("compiled", "traced")) > 0
    assert results[0]["bits"] == results[1]["bits"]
    folder = home / ".cache/jaxglm"
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {(path.suffix, stat.S_IMODE(path.stat().st_mode)) for path in folder.iterdir()} == {
        (".kernel", 0o600)
    }


def test_a_second_process_gets_the_same_bits_without_tracing(filled, from_cache):
    assert run(PROGRAM, **as_new_user(filled[0])) == from_cache


def test_a_process_mends_a_damaged_cache(filled, from_cache, tmp_path):
    home = shutil.copytree(filled[0], tmp_path / "home")
    for path in entries(home):
        path.write_bytes(path.read_bytes()[:100])
    mending = run(PROGRAM, **as_new_user(home))
    assert (mending["bits"], mending["warnings"]) == (from_cache["bits"], [])
    assert mending["compiled"] == len(entries(home))
    assert run(PROGRAM, **as_new_user(home)) == from_cache


def test_no_cache_writes_nothing_and_gives_the_same_bits(from_cache, tmp_path):
    result = run(PROGRAM, **{**as_new_user(tmp_path), "JAXGLM_NO_CACHE": "1"})
    assert result["bits"] == from_cache["bits"]
    assert not list(tmp_path.iterdir())


def test_beside_the_users_own_jax_cache(from_cache, tmp_path):
    """JAX's cache is filled first: a program that was read from there cannot be stored again."""
    folder = tmp_path / "jax"
    folder.mkdir(0o700)
    environment = {
        **as_new_user(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run(PROGRAM, **{**environment, "JAXGLM_NO_CACHE": "1"})
    assert list(folder.iterdir()) and not entries(folder)
    assert run(PROGRAM, **environment)["bits"] == from_cache["bits"]
    assert run(PROGRAM, **environment) == from_cache


def test_after_enable_cache(from_cache, tmp_path):
    environment = {**as_new_user(tmp_path), "JAXGLM_NO_CACHE": "1"}
    run(PROGRAM, tmp_path / "chosen", **environment)
    assert {**run(PROGRAM, tmp_path / "chosen", **environment), "changed": []} == from_cache
    assert [path.name for path in tmp_path.iterdir()] == ["chosen"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The default folder of a new user, in this process."""
    for name in SETTINGS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(kernel_store, "_chosen", None)
    return tmp_path / ".cache/jaxglm"


def scaled(factor, numbers):
    return factor * numbers


@pytest.fixture
def is_compiled(folder, monkeypatch):
    """Runs a kernel that has nothing in memory, as in a new process, and checks its result."""
    made = []
    compile_ = Kernel._compile
    monkeypatch.setattr(Kernel, "_compile", lambda *arguments: made.append(1) or compile_(*arguments))

    def call(factor):
        made.clear()
        with jax.enable_x64(True):
            assert Kernel(scaled, 1, False)(factor, np.array([1.0, 2.0])).tolist() == [factor, 2 * factor]
        return bool(made)

    return call


DAMAGE = {
    "cut": lambda own, other: own[: len(own) // 2],
    "empty": lambda own, other: b"",
    "flipped": lambda own, other: own[:-9] + bytes([own[-9] ^ 1]) + own[-8:],
    "swapped": lambda own, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_made_again(folder, is_compiled, damage):
    assert [is_compiled(2.0), is_compiled(3.0), is_compiled(2.0)] == [True, True, False]
    first, second = (path.read_bytes() for path in entries(folder))
    entries(folder)[0].write_bytes(DAMAGE[damage](first, second))
    entries(folder)[1].write_bytes(DAMAGE[damage](second, first))
    assert [is_compiled(factor) for factor in (2.0, 3.0, 2.0, 3.0)] == [True, True, False, False]


@pytest.mark.parametrize("mode", [0o620, 0o602])
def test_an_entry_that_others_could_write_is_replaced(folder, is_compiled, mode):
    is_compiled(2.0)
    entries(folder)[0].chmod(mode)
    assert [is_compiled(2.0), is_compiled(2.0)] == [True, False]


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_default_folder_that_others_could_write_is_left_alone(folder, is_compiled, mode):
    is_compiled(2.0)
    folder.chmod(mode)
    assert is_compiled(2.0) and is_compiled(3.0)
    assert len(entries(folder)) == 1


def test_another_users_cache_is_not_loaded(is_compiled, monkeypatch):
    is_compiled(2.0)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert is_compiled(2.0)


def test_the_entry_used_longest_ago_makes_room(folder, is_compiled, monkeypatch):
    is_compiled(2.0)
    is_compiled(3.0)
    for path in entries(folder):
        os.utime(path, (0, 0))
    most = 2.5 * entries(folder)[0].stat().st_size
    monkeypatch.setattr(kernel_store, "MOST_BYTES", most)
    (unrelated := folder / "notes.txt").write_text("the user's own")
    os.utime(unrelated, (0, 0))
    assert [is_compiled(2.0), is_compiled(4.0)] == [False, True]
    assert sum(path.stat().st_size for path in entries(folder)) <= most
    assert [is_compiled(factor) for factor in (2.0, 4.0, 3.0)] == [False, False, True]
    assert unrelated.exists()


def test_a_home_that_cannot_be_made(is_compiled, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file/home"))
    assert is_compiled(2.0) and is_compiled(2.0)


def test_a_read_only_cache_still_serves(is_compiled, monkeypatch):
    """Permissions do not bind root, so the refusals are made here."""

    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    is_compiled(2.0)
    monkeypatch.setattr(kernel_store.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [is_compiled(factor) for factor in (2.0, 3.0, 3.0)] == [False, True, True]


@pytest.mark.parametrize("module", ["pricing", None, "jaxglm.families.counts"])
def test_a_custom_family_is_never_stored(tiny, folder, module):
    """`exec` leaves a function without a module, and `functools.wraps` gives it another's."""

    def means(scale):
        log_density = eval("lambda y, mu: y * jnp.log(mu) - scale * mu", {"jnp": jnp, "scale": scale})
        log_density.__module__ = module
        return np.exp(jg.glm("y ~ g", tiny, jg.family(log_density)).coef.cumsum()).tolist()

    assert means(1.0) == approx([3.5, 2.5])
    shared = entries(folder)
    assert means(2.0) == approx([1.75, 1.25])
    assert entries(folder) == shared


def test_jaxs_own_entry_is_dropped_if_it_is_damaged(tmp_path):
    cache = HealingCache(str(tmp_path), max_size=-1)
    cache.put("key", b"not compressed")
    assert cache.get("key") is None
    assert not list(tmp_path.iterdir())


def test_a_reader_never_sees_part_of_an_entry(tmp_path):
    versions = [zlib.compress(bytes([i]) * (i + 1) * 1_000_000, level=0) for i in range(4)]
    HealingCache(str(tmp_path), max_size=-1).put("key", versions[0])
    (entry,) = tmp_path.iterdir()

    def write_and_read(version):
        HealingCache(str(tmp_path), max_size=-1).put("key", version)
        return entry.read_bytes() in versions

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, versions * 20))
    assert list(tmp_path.iterdir()) == [entry]
