"""Running the parts of a benchmark by name."""

import pkgutil
import sys
from importlib import import_module

from benchmarks import tables


def run_parts(package: str) -> None:
    """Call `main` of the modules named on the command line, or of all. Exits with 1 on a miss."""
    known = [m.name for m in pkgutil.iter_modules(import_module(package).__path__)]
    known.remove("__main__")
    names = sys.argv[1:] or known
    if unknown := set(names) - set(known):
        sys.exit(f"no part named {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    for name in names:
        import_module(f"{package}.{name}").main()
    if tables.missed:
        sys.exit("\nMissed: " + "; ".join(tables.missed))
