"""Speed, as ratios taken in one run. Each module has a `main`."""
