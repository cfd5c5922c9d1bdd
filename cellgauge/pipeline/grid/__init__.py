"""The feeder and its storage units, estimated together from grid telemetry."""
