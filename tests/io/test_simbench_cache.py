import pytest

import hadmm_pp as hp
from hadmm_pp.io.grids import simbench_codes

pytest.importorskip("simbench")


def test_a_grid_is_parsed_once_unless_its_copy_is_damaged_or_unsafe(village, tmp_path, monkeypatch):
    parsed = []
    monkeypatch.setenv("HADMM_PP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(simbench_codes, "_parsed", lambda name: parsed.append(name) or village)

    def parses(code="1-LV-rural1--2-sw"):
        count = len(parsed)
        assert hp.load_grid(code).line.equals(village.line)
        return len(parsed) > count

    assert [parses(), parses(), parses("1-lv-rural1--2-sw")] == [True, False, False]
    (kept,) = (tmp_path / "simbench").iterdir()
    kept.write_bytes(b"cut short")
    assert [parses(), parses()] == [True, False]
    assert all(parses(f"1-LV-rural{n}--0-sw") for n in range(10))
    assert len(list(kept.parent.iterdir())) == 8
    kept.parent.chmod(0o777)
    assert parses("1-LV-rural9--0-sw")
