"""Keeps the processes of `jax.distributed` in step. With one process, nothing is sent."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxplatoon.errors import InputError

_DONE, _FAILED = b"+", b"-"


def from_first_process(work: Callable[[], bytes]) -> bytes:
    """Process 0 does the work. All get its result, or its `InputError`, so none is left waiting."""
    if jax.process_count() == 1:
        return work()
    message = b""
    if jax.process_index() == 0:
        try:
            message = _DONE + work()
        except InputError as error:
            message = _FAILED + str(error).encode("utf-8", "backslashreplace")
    size = int.from_bytes(_broadcast(len(message).to_bytes(8)))
    message = _broadcast(message.ljust(size))
    if message.startswith(_FAILED):
        raise InputError(message[1:].decode())
    return message[1:]


def all_agree(digest: bytes) -> bool:
    """Whether every process holds the same digest. Digests must be of one length."""
    if jax.process_count() == 1:
        return True
    digests = multihost_utils.process_allgather(np.frombuffer(digest, np.uint8))
    return bool((digests == digests[0]).all())


def least_of_all(value: float) -> float:
    """The smallest of the processes' values."""
    if jax.process_count() == 1:
        return value
    gathered = multihost_utils.process_allgather(np.array([value], "<f8").view(np.uint8))
    return float(np.frombuffer(np.asarray(gathered, np.uint8).tobytes(), "<f8").min())


def _broadcast(data: bytes) -> bytes:
    # As bytes, since JAX would round 64-bit numbers unless it is set to double precision.
    shared = multihost_utils.broadcast_one_to_all(np.frombuffer(data, np.uint8))
    return np.asarray(shared, np.uint8).tobytes()
