"""All that depends on how XLA compiles a program or how JAX places arrays on devices."""
