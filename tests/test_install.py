"""The package works once installed, away from the checkout. Needs no network."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import unavailable

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(source, target):
    """The dependencies are not installed again; the running environment lends them."""
    call(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, source)
    return target


def package_files(folder):
    files = (path for path in (folder / "cellgauge").rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in files if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT)
    [wheel] = folder.glob("*.whl")
    return install(wheel, folder / "site")


def test_the_wheel_holds_every_file_of_the_package(from_wheel):
    assert package_files(from_wheel) == package_files(ROOT)


def test_the_demo_runs_from_a_wheel(from_wheel, tmp_path):
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(from_wheel)}}
    home = call(sys.executable, "-c", "import cellgauge; print(cellgauge.__file__)", **away)
    assert Path(home.strip()).is_relative_to(from_wheel)

    call(from_wheel / "bin" / "cellgauge", "demo", "--out", "out", **away)
    assert json.loads((tmp_path / "out/summary.json").read_text())["rows_accepted"] > 0
    assert "Plotly" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_git_url_installs_the_committed_package(tmp_path):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        unavailable("this is not a git checkout")
    site = install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    committed = call("git", "ls-tree", "-r", "--name-only", "HEAD", "cellgauge", cwd=ROOT)
    assert package_files(site) == set(map(Path, committed.splitlines()))
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert "--out" in call(site / "bin" / "cellgauge", "demo", "--help", **away)
