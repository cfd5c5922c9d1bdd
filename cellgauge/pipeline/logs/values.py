"""Turning a log's columns into numbers. What cannot be read becomes NaN."""

import numpy as np
import polars as pl

from cellgauge.schemas.arrays import Array

# ISO 8601, once the T has become a space. A time without an offset is UTC.
DATE_FORMATS = ("%Y-%m-%d %H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M")


def numbers(column: pl.Series) -> Array:
    if column.dtype == pl.String:
        column = column.str.strip_chars()
    elif not column.dtype.is_numeric():
        return np.full(len(column), np.nan)
    return column.cast(pl.Float64, strict=False).to_numpy()


def lists(column: pl.Series) -> Array:
    """Rows × channels from a column of lists, as wide as the longest."""
    column = column.cast(pl.List(pl.Float64), strict=False)
    lengths = column.list.len().fill_null(0).to_numpy()
    matrix = np.full((len(column), lengths.max(initial=0)), np.nan)
    matrix[np.arange(matrix.shape[1]) < lengths[:, None]] = numbers(
        column.filter(lengths > 0).explode()
    )
    return matrix


def times(column: pl.Series, scale: float, origin: float) -> Array:
    """Unix seconds from dates, or from counts of `scale` seconds since `origin`."""
    if column.dtype == pl.Duration:
        return origin + column.dt.total_microseconds().to_numpy() / 1e6
    if column.dtype in (pl.Datetime, pl.Date):
        return _seconds(column)
    seconds = origin + numbers(column) * scale
    if column.dtype == pl.String and np.isnan(seconds).any():
        text = column.str.strip_chars().str.to_uppercase().str.replace(r"(\d)T", "${1} ")
        for form in DATE_FORMATS:
            dates = text.str.to_datetime(form, time_unit="us", time_zone="UTC", strict=False)
            seconds = np.where(np.isnan(seconds), _seconds(dates), seconds)
            if not np.isnan(seconds).any():
                break
    return seconds


def _seconds(dates: pl.Series) -> Array:
    return dates.dt.epoch("us").to_numpy() / 1e6
