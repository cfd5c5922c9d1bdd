"""Imports run one way: schemas ← pipeline ← agents ← cli."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["schemas", "pipeline", "agents", "cli"]
NOT_INSTALLED = ["benchmarks", "deploy", "schemas", "tests"]
SERVER_CLIENTS = ["aiokafka", "faust", "influxdb_client", "kafka", "prometheus_client"]


def imports(path):
    """Every name that a file imports, also inside functions."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_every_subpackage_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("cellgauge/*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    barred = [f"cellgauge.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    barred += NOT_INSTALLED + (SERVER_CLIENTS if layer != "agents" else [])
    files = (ROOT / "cellgauge" / layer).rglob("*.py")
    found = [(path.name, name) for path in files for name in imports(path)]
    assert found
    assert not [pair for pair in found if any(f"{pair[1]}.".startswith(f"{b}.") for b in barred)]
