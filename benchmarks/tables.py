"""Printing results as Markdown, with each target beside its figure."""

from collections.abc import Iterable, Sequence

missed: list[str] = []
"""The targets missed so far, which decide the exit code."""


def against(
    name: str,
    value: float,
    *,
    most: float | None = None,
    least: float | None = None,
    digits: int = 2,
) -> str:
    """A figure with its bound, marked if it misses."""
    met = (most is None or value <= most) and (least is None or value >= least)
    if not met:
        missed.append(name)
    bounds = [
        f"{sign} {bound:g}" for sign, bound in (("≥", least), ("≤", most)) if bound is not None
    ]
    return f"{value:,.{digits}f} ({', '.join(bounds)}{'' if met else ', MISSED'})"


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Rows are printed as they come, since some take a while."""
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
