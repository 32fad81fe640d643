"""Options with which XLA compiles the tests' programs in about half the time."""

import jax

# Before jax 0.11, XLA has an older emitter that is quicker, and whose code runs about as fast.
FOR_LONG_LOOPS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# With no optimization, a long loop runs several times slower.
QUICKEST = FOR_LONG_LOOPS | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}


def as_flags(options):
    """Spells options as `XLA_FLAGS` takes them, for the processes that a test starts."""
    return " ".join(f"--{name}={str(value).lower()}" for name, value in options.items())
