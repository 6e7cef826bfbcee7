"""Arrays whose sharding is part of their type."""

from collections.abc import Callable
from typing import Any


def on_mesh(function: Callable[..., Any], task: Any, x: Any, init: Any) -> Any:
    return function(task, x, init)
