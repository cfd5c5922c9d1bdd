"""Ranking an asset's cells, worst first, from the result tables."""

from typing import Any

import msgspec
import polars as pl

from cellgauge.pipeline.faults.peers import MAD_TO_STD

RECENT_PERIODS = 288  # a day with data: long enough for the load to average out
NOTABLE = 3.0  # standard deviations; a smaller departure is no reason on its own

# Each signal's departure is counted in the string's own scatter, but in no less than this, so that
# a string of nearly equal cells does not make much of a trifle.
LEAST_SCATTER = {"soc": 0.01, "voltage": 0.003, "resistance": 0.05}  # fraction, V, share

_CELL = ("asset", "cell")
_WEIGHTS = {"info": 1, "warning": 2, "critical": 3}


class RankedCell(msgspec.Struct):
    cell: int
    departure: float  # the largest from its peers, in robust standard deviations
    stands_out: bool  # it has had an alert, or its departure is notable
    reason: str


def rank_cells(
    cells: pl.LazyFrame, alerts: pl.LazyFrame, most: int | None = None
) -> dict[str, list[RankedCell]]:
    """The `most` worst cells of each asset that reports more than one, worst first.

    Cells are ordered by their worst open alert, then by their worst cleared one, and then by how
    far their SOC, voltage or resistance lay from the median cell's over the last day with data.
    """
    order = ["open_weight", "past_weight", "departure"]
    rows = (
        _departures(cells)
        .join(_records(alerts), on=_CELL, how="left")
        .with_columns(pl.col(order).fill_null(0))
        .sort(*order, "cell", descending=[True, True, True, False])
    )
    if most is not None:
        rows = rows.group_by("asset", maintain_order=True).head(most)
    ranked: dict[str, list[RankedCell]] = {}
    for row in rows.iter_rows(named=True):
        stands_out = bool(row["open_weight"] or row["past_weight"] or row["departure"] >= NOTABLE)
        cell = RankedCell(row["cell"], round(row["departure"], 1), stands_out, _reason(row))
        ranked.setdefault(row["asset"], []).append(cell)
    return ranked


def _departures(cells: pl.LazyFrame) -> pl.DataFrame:
    """Each cell's mean distance from the median cell, and that in standard deviations."""
    since = (
        cells.filter(cell=2)
        .group_by("asset")
        .agg(since=pl.col("time").top_k(RECENT_PERIODS).min())
        .collect(engine="streaming")
    )
    recent = (
        cells.select(*_CELL, "time", "soc", "voltage", resistance="resistance_ohm")
        .join(since.lazy(), on="asset")
        .filter(pl.col("time") >= pl.col("since"))
        .collect(engine="streaming")
    )

    def median(name: str) -> pl.Expr:
        return pl.col(name).median().over("asset", "time")

    def score(name: str) -> pl.Expr:
        offset = pl.col(name)
        scatter = MAD_TO_STD * (offset - offset.median()).abs().median().over("asset")
        size = offset.clip(0) if name == "resistance" else offset.abs()  # a low one is no fault
        return (size / scatter.clip(LEAST_SCATTER[name])).fill_nan(0).fill_null(0)

    scores = {f"{name}_score": score(name) for name in LEAST_SCATTER}
    return (
        recent.with_columns(
            pl.col("soc") - median("soc"),
            pl.col("voltage") - median("voltage"),
            pl.col("resistance") / median("resistance") - 1,
        )
        .group_by(_CELL)
        .agg(pl.col(list(LEAST_SCATTER)).mean())
        .with_columns(**scores)
        .with_columns(departure=pl.max_horizontal(list(scores)))
    )


def _records(alerts: pl.LazyFrame) -> pl.DataFrame:
    """The kinds of each cell's open and cleared alerts, and the worst severity of each group."""
    weight, kind = pl.col("weight"), pl.col("kind")
    is_open = pl.col("state") == "raised"
    return (
        alerts.drop_nulls("cell")
        .group_by(*_CELL, "kind")
        .agg(pl.col("state").last(), weight=pl.col("severity").replace_strict(_WEIGHTS).last())
        .group_by(_CELL)
        .agg(
            open=kind.filter(is_open).sort(),
            past=kind.filter(~is_open).sort(),
            open_weight=weight.filter(is_open).max(),
            past_weight=weight.filter(~is_open).max(),
        )
        .collect()
    )


def _reason(row: dict[str, Any]) -> str:
    sentences = [
        f"{label}: {', '.join(kinds).replace('_', ' ')}."
        for label, kinds in (("Open", row["open"]), ("Cleared", row["past"]))
        if kinds
    ]
    wording = {
        "soc": "SOC is {:.1f} points",
        "voltage": "voltage is {:.0f} mV",
        "resistance": "resistance is {:.0f} %",
    }
    sizes = [
        wording[name].format(abs(row[name]) * (1e3 if name == "voltage" else 100))
        + (" above" if row[name] > 0 else " below")
        for name in LEAST_SCATTER
        if row[f"{name}_score"] >= NOTABLE
    ]
    if sizes:
        sentences.append(f"Against the median cell, its {' and its '.join(sizes)}.")
    else:
        sentences.append("Its SOC, voltage and resistance are in line with its peers'.")
    return " ".join(sentences)
