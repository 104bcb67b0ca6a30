"""What depends on the release of XLA."""

import jaxlib.version

QUICK_COMPILATION = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version_info__ <= (0, 10, 2) else {}
)
"""Options for XLA's older CPU code generator, which compiles sooner. Later releases refuse them."""
