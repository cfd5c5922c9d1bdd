"""`python -m cellgauge` is the same as `cellgauge`."""

from cellgauge.cli import main

if __name__ == "__main__":
    main()
