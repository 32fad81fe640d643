"""`python -m ctw_jax` is the `ctw-jax` command."""

from ctw_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
