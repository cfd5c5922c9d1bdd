from pathlib import Path

import cellgauge

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def test_every_public_name_resolves_and_is_documented():
    for name in cellgauge.__all__:
        assert getattr(cellgauge, name).__name__ == name
        assert f"| `{name}" in PAGE
