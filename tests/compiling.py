"""Options with which XLA compiles the tests' programs in about half the time."""

import os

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


_usual_options = jax._src.compiler.get_compile_options


def use(chosen):
    """Compiles all later programs with these options, and those of child processes too."""

    def options(*arguments, **keywords):
        found = _usual_options(*arguments, **keywords)
        found.env_option_overrides = [*found.env_option_overrides, *chosen.items()]
        return found

    jax.devices()  # XLA must have read this process's own flags before they are set for others.
    os.environ["XLA_FLAGS"] = as_flags(chosen)
    # XLA reads its flags once in a process, and JAX has no public way to set them for all programs.
    jax._src.compiler.get_compile_options = options
