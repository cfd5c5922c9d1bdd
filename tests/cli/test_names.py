import polars as pl
import pytest

from cellgauge.cli import main

NAMES = ['a "b", c', "two\nlines", "<img src=x>", "[red]x\x1b[2J", "=1+1"]


def test_asset_names_stay_text_from_the_log_to_every_output(tmp_path, capsys):
    rows = [(name, second, 10.0, 2.05) for name in NAMES for second in range(30)]
    log = pl.DataFrame(rows, ["Asset", "Time", "Amps", "Volts"], orient="row")
    log.write_csv(tmp_path / "log.csv")
    out = tmp_path / "out"
    with pytest.raises(SystemExit) as stop:
        main(["run", f"{tmp_path}/log.csv", "--profile=lead-carbon", "--csv", f"--out={out}"])
    assert stop.value.code == 0
    screen = capsys.readouterr().out
    assert "current from 'Amps'" in screen
    assert "[red]x\\x1b[2J" in screen and "two\\nlines" in screen and "\x1b" not in screen
    assert set(pl.read_csv(out / "soc.csv")["asset"]) == {*NAMES[:-1], "'=1+1"}
    page = (out / "report.html").read_text()
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page
