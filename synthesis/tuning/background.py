"""A second thread, so that two programs can compile at once."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax

Result = TypeVar("Result")


class Background:
    """Its work must stay on one device: sharded programs from two threads could deadlock."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        def in_float64() -> Result:
            with jax.enable_x64(True):  # each thread has its own setting
                return function(*arguments)

        return self._pool.submit(in_float64)
