"""Measurements of accuracy and speed. The docs quote what they print."""
