"""Reading log files: `formats` gives tables, `columns` their meaning, `values` their numbers."""

from cellgauge.pipeline.logs.options import LogOptions
from cellgauge.pipeline.logs.reader import check_log, read_log

__all__ = ["LogOptions", "check_log", "read_log"]
