"""Run when the image is built: compiles what a worker would at its start, for every method."""

import tempfile
from pathlib import Path
from typing import get_args

import cellgauge.cli  # noqa: F401  (for its bytecode)
from cellgauge.agents.warm_up import warm_up
from cellgauge.pipeline.chain import Chain
from cellgauge.pipeline.simulate.feeder_files import declare_feeder
from cellgauge.pipeline.simulate.files import FLEET
from cellgauge.pipeline.stages.grid import GridStage
from cellgauge.schemas.fleet import Fleet, Method

if __name__ == "__main__":
    rules = [
        f'[[assets]]\nmatch = "{m}"\nmethod = "{m}"\nprofile = "lfp"' for m in get_args(Method)
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, FLEET).write_text("\n".join(["version = 1", *rules, ""]))
        declare_feeder(Path(folder))
        fleet = Fleet.load(Path(folder, FLEET))
        warm_up(Chain(fleet), fleet)
        for feeder in fleet.feeders.values():
            GridStage(feeder).warm_up()
