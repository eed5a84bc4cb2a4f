"""XLA options for programs of many small operations, whose cost is mostly their compilation."""

from typing import Any

import jax


def quick_compilation() -> dict[str, Any]:
    """`compiler_options` for an outermost `jax.jit`."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        # The older code generator takes half the time; later versions no longer have it.
        options["xla_cpu_use_fusion_emitters"] = False
    return options
