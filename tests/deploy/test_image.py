"""The Dockerfile's steps, replayed without an engine, and the chart's worker run on the result."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pytest

from cellgauge.agents.producer import replay_grid
from cellgauge.pipeline.simulate import build_fleet, simulate
from cellgauge.pipeline.simulate.feeder import simulate_feeder
from deploy.stack.feed import PROFILE, write_fleet_file
from deploy.stack.process import Process, free_ports
from deploy.stack.secure import USER
from tests.deploy.chart import EXAMPLES, ROOT, Pod, render, set_files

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


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    root = tmp_path_factory.mktemp("image")
    yield build(root)
    shutil.rmtree(root)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def status(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10):
            return 200
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None


def test_the_dockerfile_passes_hadolint():
    hadolint = Path(sys.executable).with_name("hadolint")
    command = [hadolint, "--failure-threshold", "style", DOCKERFILE]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_charts_worker_runs_in_the_image_without_compiling(image, deployment, tmp_path):
    """With the secured values: TLS, a client certificate and SCRAM, all from Secrets."""
    servers, secure = deployment.servers, deployment.servers.secure
    cert, key = ((secure.folder / f"broker.{end}").read_text() for end in ("crt", "key"))
    secrets = {
        "kafka-ca": {"ca.crt": cert},
        "kafka-client": {"tls.crt": cert, "tls.key": key},
        "kafka-login": {"username": USER, "password": secure.password},
        "influx-token": {"token": "user:token"},
        "influx-ca": {"ca.crt": cert},
    }
    values = {
        "kafka.brokers": secure.address,
        "kafka.prefix": deployment.name,
        "influx.url": servers.influx_url,
        "influx.api": "v1",
        "influx.bucket": deployment.name,
        "metrics.host": "127.0.0.1",
        "metrics.port": free_ports(0)[0],
    }
    write_fleet_file(tmp_path)
    settings = ",".join(f"{name}={value}" for name, value in values.items())
    resources = render(*EXAMPLES["secured"], *set_files(tmp_path, "ieee33.m"), "--set", settings)
    pod = Pod(resources, "worker", tmp_path / "pod", secrets)
    assert pod.container["args"][:1] == image.cmd
    variables = pod.environment(image.env)
    variables["PATH"] = variables["PATH"].replace(HOME, str(image.home))
    command = ["env", "-i", "-C", str(pod.root), *map("=".join, variables.items())]
    command += [*image.entrypoint, *pod.container["args"]]

    def probes():
        return [status(pod.probe_url(kind)) for kind in ("readiness", "startup", "liveness")]

    def stored():
        tables = ("soc", "health", "buses", "storage")
        return all(servers.query(f"SELECT * FROM {t} LIMIT 1", deployment.name) for t in tables)

    with Process(command, tmp_path / "worker.log") as worker:
        deployment.replay(chunk.samples for chunk in simulate(build_fleet(PROFILE, 2), 900))
        replay_grid((rows for rows, _ in simulate_feeder(30, [])), deployment.kafka)
        worker.wait_until(lambda: probes() == [200, 200, 200], "pass its probes")
        worker.wait_until(stored, "store results")
        worker.child.send_signal(image.stop_signal)
        assert worker.child.wait(pod.spec["terminationGracePeriodSeconds"]) == 0

    assert all(map(json.loads, worker.log.read_text().splitlines()))
    kernels = contents(image.home / "kernels")
    assert kernels and contents(Path(variables["NUMBA_CACHE_DIR"])).keys() == kernels.keys()
    assert not list(image.home.glob("lib/*/site-packages/cellgauge/**/*.nbi"))
