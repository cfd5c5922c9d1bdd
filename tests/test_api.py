import re
from pathlib import Path

import cellgauge

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def test_every_public_name_resolves_and_is_documented():
    for name in cellgauge.__all__:
        assert getattr(cellgauge, name).__name__ == name
        assert f"| `{name}" in PAGE


def test_the_manual_s_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert (tmp_path / "out" / "report.html").is_file()
