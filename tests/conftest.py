import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Compilation is most of the suite's time. `make slow-tests` runs the samplers without these.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
if not os.environ.get("TEST_WITH_XLA_DEFAULTS"):
    os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
jax.config.update("jax_enable_x64", True)
# The workers share what they compile, and a second run starts with it.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".compiled_cache"))
gc.set_threshold(100_000, 20, 20)  # as the command does, for the many objects that tracing makes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference values that sits beside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the outside data in ../shared, which is not part of the project")
    return folder
