"""Accuracy on measured cells and independent simulators. Each module has a `main`."""
