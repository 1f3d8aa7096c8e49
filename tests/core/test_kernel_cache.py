import runpy

import numba
import pytest

DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "a block of zeros": lambda data: data[:64] + bytes(64) + data[128:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_and_saved_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "twice.py"
    source.write_text("from torchcs.core.compiled.backend import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n")

    def was_cached():
        twice = runpy.run_path(str(source), run_name="__main__")["twice"]
        assert twice(21) == 42
        return bool(twice.stats.cache_hits)

    assert not was_cached()
    for name, damage in DAMAGE.items():
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert [was_cached(), was_cached()] == [False, True], name
