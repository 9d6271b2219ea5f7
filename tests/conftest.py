import gc
import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls)
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_limits

import aggjax  # noqa: F401  (turns on 64-bit floats before any test makes an array)

jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's two workers have a core each, and tracing makes millions of objects that are no garbage.
threadpool_limits(1, "blas")
gc.set_threshold(200_000)


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("error:::aggjax", "error::aggjax.InferenceWarning"), append=False)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Compiling is most of the suite's time, so its workers share what they compile."""
    root = tmp_path_factory.getbasetemp()
    own = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "xla"
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(own)))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    compilation_cache.reset_cache()


@pytest.fixture(scope="module", autouse=True)
def release_compilations():
    """Each compiled program holds memory maps, of which Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()
