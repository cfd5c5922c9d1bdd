"""The Dockerfile's steps, replayed without an engine."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).parents[2]

DOCKERFILE = ROOT / "deploy/Dockerfile"
HOME = "/opt/cellgauge"
SYSTEM_PATH = "/usr/bin:/bin"


def instructions():
    text = DOCKERFILE.read_text().replace("\\\n", " ")
    return re.findall(r"^([A-Z]+) (.*)$", text, re.MULTILINE)


def copy(sources, target):
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    target.mkdir(exist_ok=True)
    for source in map(Path, sources):
        assert {f"!{source}", f"!{source.parent}"} & set(allowed), f"{source} is ignored"
        if (ROOT / source).is_dir():
            junk = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / source, target, ignore=junk, dirs_exist_ok=True)
        else:
            shutil.copy(ROOT / source, target)


def build(root):
    """A new virtual environment from the package index, with this interpreter as the base."""
    home, source, base = root / "opt", root / "src", root / "base"
    source.mkdir()
    base.mkdir()
    (base / "python").symlink_to(Path(sys.executable).resolve())
    building = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "NUMBA"))}
    building["PATH"] = f"{base}:{SYSTEM_PATH}"
    built = SimpleNamespace(home=home, env={})
    for word, text in instructions():
        moved = text.replace(HOME, str(home))
        if word == "COPY" and not text.startswith("--from"):
            *sources, target = moved.split()
            copy(sources, source / target)
        elif word == "RUN":
            done = subprocess.run(
                moved, shell=True, cwd=source, env=building, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout + done.stderr
        elif word == "ENV":
            pairs = shlex.split(text.replace("$PATH", SYSTEM_PATH))
            built.env |= dict(pair.split("=", 1) for pair in pairs)
        elif word in ("ENTRYPOINT", "CMD"):
            setattr(built, word.lower(), json.loads(moved))
        elif word == "STOPSIGNAL":
            built.stop_signal = signal.Signals[text]
    shutil.rmtree(source)  # the last stage does not have it
    return built
