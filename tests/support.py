"""Helpers for tests in every folder."""

import os

import pytest


def unavailable(reason):
    """Skip a test whose server or data is absent. In CI that is a failure."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
