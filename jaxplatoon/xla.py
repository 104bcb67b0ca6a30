"""What depends on the release of XLA."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jaxlib.version

Function = TypeVar("Function", bound=Callable[..., Any])

QUICK_COMPILATION: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
if jaxlib.version.__version_info__ <= (0, 10, 2):  # later releases lack the older code generator
    QUICK_COMPILATION["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function: Function) -> Function:
    """For programs that take longer to compile than to run. No other `jit` may call one."""
    return eqx.filter_jit(compiler_options=QUICK_COMPILATION)(function)  # pyright: ignore
