"""Every Prometheus metric. Labels come from small fixed sets, and never name an asset."""

from prometheus_client import Counter, Gauge, start_http_server

from cellgauge.schemas.errors import InputError

READY = Gauge("cellgauge_ready", "1 while the worker is in its group with its state recovered")
MESSAGES = Counter("cellgauge_messages", "Kafka messages read", ["stage"])
SAMPLES = Counter("cellgauge_samples", "Samples given to the first stage")
MEASUREMENTS = Counter("cellgauge_grid_measurements", "Rows given to the grid stage")
LAG = Gauge("cellgauge_lag_messages", "Messages that wait in this worker's partitions", ["stage"])
STAGE_SECONDS = Counter("cellgauge_stage_seconds", "Time spent on input", ["stage"])
ASSETS = Gauge("cellgauge_assets", "Assets whose state this worker holds", ["stage"])
CHECKPOINT = Gauge(
    "cellgauge_checkpoint_timestamp_seconds", "When all work done was last safe", ["stage"]
)
REJECTED = Counter(
    "cellgauge_rejected", "Messages, samples or points sent to the dead letters", ["reason"]
)
SET_ASIDE = Counter(
    "cellgauge_readings_set_aside", "Impossible readings in samples that were used", ["signal"]
)
ALERTS = Counter("cellgauge_alerts", "Alerts published", ["severity", "state"])
POINTS = Counter("cellgauge_points", "Points that InfluxDB accepted")
SINK_ERRORS = Counter("cellgauge_sink_errors", "Writes that InfluxDB did not accept", ["kind"])


def serve(host: str, port: int) -> None:
    """Answer scrapes from a background thread. Raises `InputError` if the address is unusable."""
    try:
        start_http_server(port, host)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from error
