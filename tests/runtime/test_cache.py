"""The compile cache mends itself."""

import zlib
from concurrent.futures import ThreadPoolExecutor

from jax._src.compilation_cache import compress_executable
from pytest import approx

from jaxglm.runtime.cache_entries import HealingCache
from tests.runtime.programs import result_of, run, start

PROGRAM = """
import json, sys, warnings, jax, jaxglm as jg
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
jg.enable_cache(sys.argv[1])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fit = jg.glm("y ~ g", {"y": [1, 2, 6, 3], "g": list("abab")})
    fit.deviance, fit.loglik
print(json.dumps({
    "means": fit.fitted[:2].tolist(),
    "warnings": [str(warning.message) for warning in caught if "cache" in str(warning.message)],
    "written": events.count("cache_misses"),
    "read": events.count("cache_hits"),
}))
"""


def test_damaged_entries_are_made_again(tmp_path):
    together = [start(PROGRAM, tmp_path) for _ in range(2)]
    assert [result_of(process)["warnings"] for process in together] == [[], []]
    cut, empty, flipped = sorted(tmp_path.iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    empty.write_bytes(b"")
    flipped.write_bytes(bytes(byte ^ 1 for byte in flipped.read_bytes()))
    sound = {"means": approx([3.5, 2.5]), "warnings": []}
    assert run(PROGRAM, tmp_path) == {**sound, "written": 3, "read": 0}
    # One that unpacks, but is no program, shows only when JAX loads it.
    cut.write_bytes(compress_executable(b"not machine code"))
    assert run(PROGRAM, tmp_path)["written"] == 1
    assert run(PROGRAM, tmp_path) == {**sound, "written": 0, "read": 3}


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
