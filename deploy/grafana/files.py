"""The dashboards' files, which the chart and Compose both serve."""

import json
from pathlib import Path

from deploy.grafana import feeder, fleet, pipeline, string

FOLDER = Path(__file__).parents[2] / "helm" / "cellgauge" / "dashboards"


def render() -> dict[str, str]:
    """Each file's name and text."""
    boards = fleet.build(), string.build(), feeder.build(), pipeline.build()
    return {f"{board['uid']}.json": json.dumps(board, indent=1) + "\n" for board in boards}
