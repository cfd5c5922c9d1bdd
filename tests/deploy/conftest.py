from tests.agents.conftest import deployment, mock_influx, servers

__all__ = ["deployment", "mock_influx", "servers"]
