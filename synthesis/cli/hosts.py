"""Running one command on several machines, with `jax.distributed`.

Every process runs the same command. Process 0 alone writes and prints.
"""

import dataclasses
import os
import re
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from jaxplatoon.errors import InputError
from synthesis.cli.runtime import start_jax

GLOO_PLATFORMS = ("linux", "darwin")
"""Where jaxlib is built with Gloo, which carries arrays between CPU hosts."""

CoordinatorOption = Annotated[
    str | None,
    typer.Option(
        "--coordinator",
        metavar="HOST:PORT",
        help="To run on several machines: where process 0 listens for the others.",
    ),
]
ProcessesOption = Annotated[
    int | None,
    typer.Option("--processes", metavar="N", min=1, help="How many processes there are."),
]
ProcessIdOption = Annotated[
    int | None,
    typer.Option("--process-id", metavar="I", min=0, help="Which of them this is, from 0."),
]


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The three options, checked. With none of them, this process runs alone."""

    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def __post_init__(self) -> None:
        if self.coordinator is None and self.processes is None and self.process_id is None:
            return
        if self.coordinator is None or self.processes is None or self.process_id is None:
            raise InputError("--coordinator, --processes and --process-id go together. Give all.")
        if self.process_id >= self.processes:
            raise InputError(
                f"--process-id: {self.processes} processes count from 0 to {self.processes - 1}."
            )
        _split_address(self.coordinator)
        if sys.platform not in GLOO_PLATFORMS:
            raise InputError(
                "--coordinator: JAX links machines through Gloo, which it has on Linux and macOS "
                "only. Leave the option out to run on this machine alone or, on Windows, use WSL 2."
            )

    @property
    def is_first(self) -> bool:
        return not self.process_id

    def join(self) -> None:
        """Starts JAX, and waits for the other processes. It must come before any computation."""
        start_jax()
        if self.coordinator is None:
            return
        import jax

        _check_address(self.coordinator, listen=self.is_first)
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
        jax.distributed.initialize(
            self.coordinator,
            self.processes,
            self.process_id,
            # JAX would otherwise listen on every interface, and probe for a cloud's metadata.
            coordinator_bind_address=os.environ.get(
                "JAX_COORDINATOR_BIND_ADDRESS", self.coordinator
            ),
            cluster_detection_method="deactivate",
        )
        if jax.default_backend() == "cpu":
            _keep_stdout_for_python()

    def folder(self, claim: Callable[[], Path]) -> Path:
        """The folder that process 0 claims. If it cannot, every process stops with its error."""
        from synthesis.sweeps.processes import from_first_process

        return Path(os.fsdecode(from_first_process(lambda: os.fsencode(claim()))))


def _keep_stdout_for_python() -> None:
    """Gloo, which links CPU hosts, prints a line for each connection, and has no switch for it.

    It connects whenever devices first meet, so this lasts. Its failures come as exceptions.
    """
    stream = sys.stdout
    if stream is None or stream is not sys.__stdout__:  # whoever replaced it owns the descriptor
        return
    stream.flush()
    kept = os.dup(stream.fileno())
    sys.stdout = os.fdopen(kept, "w", buffering=1, encoding=stream.encoding, errors=stream.errors)
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", address, re.ASCII)
    if not match or not 0 < int(match[2]) < 2**16:
        raise InputError(
            f"--coordinator: write it as HOST:PORT, such as node1:7700, not {address}."
        )
    return match[1].strip("[]"), int(match[2])


def _check_address(address: str, listen: bool) -> None:
    """JAX aborts the process, or waits for minutes, on an address that it cannot use."""
    try:
        family, *_, place = socket.getaddrinfo(*_split_address(address))[0]
        if listen and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ:
            socket.create_server(place, family=family).close()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"--coordinator: {address} cannot be used: {error}. "
            "Name the machine of process 0, and a port that is free there."
        ) from None
