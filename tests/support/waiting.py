import os
import time

import pytest

from onebit_base.processes import find_program


def until(condition, what="the condition", timeout=30):
    """Poll until `condition()` is truthy, and give its value."""
    give_up = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def unavailable(reason):
    """Skip on a machine that lacks something, but never in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    return find_program(name) or unavailable(f"{name} is not installed")
