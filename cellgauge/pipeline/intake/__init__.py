"""The parts of the first stage that turn rows as they arrive into clean windows."""
