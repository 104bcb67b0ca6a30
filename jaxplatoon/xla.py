"""What depends on the release of XLA."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jaxlib.version

Function = TypeVar("Function", bound=Callable[..., Any])

QUICK_COMPILATION = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version_info__ <= (0, 10, 2) else {}
)
"""Options for XLA's older CPU code generator, which compiles sooner. Later releases refuse them."""


def quick_jit(function: Function) -> Function:
    """For programs that take longer to compile than to run. No other `jit` may call one."""
    return eqx.filter_jit(compiler_options=QUICK_COMPILATION)(function)  # pyright: ignore
