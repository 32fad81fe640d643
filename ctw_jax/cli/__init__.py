"""The `ctw-jax` command. Each subcommand is a module with `configure` and `main`."""

import argparse
import atexit
import gc
import io
import sys
from collections.abc import Sequence

import ctw_jax
from ctw_jax._numerics.printing import printable
from ctw_jax._support.extras import MissingExtraError, require
from ctw_jax.cli import demo, fit, reproduce

_YOUNG_OBJECTS = 100_000  # The command collects garbage after this many new objects.


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a subcommand. Bad input gives a message and the status 2, not a traceback."""
    parser = argparse.ArgumentParser(
        "ctw-jax", description="Online learning with no learning rate."
    )
    parser.add_argument("--version", action="version", version=ctw_jax.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in {"demo": demo, "fit": fit, "reproduce": reproduce}.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(main=module.main)
        module.configure(command)
    options = parser.parse_args(_glued(sys.argv[1:] if arguments is None else arguments))
    if arguments is None:
        # JAX and pandas make many objects that live to the end. The collector would go over
        # them again and again, and for a whole second at exit.
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the locale's encoding.
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        require("tqdm")
        options.main(options)
    except (MissingExtraError, OSError, ValueError) as error:
        print(printable(f"ctw-jax: {error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _glued(arguments: Sequence[str]) -> list[str]:
    """Joins a flag to a list, which argparse takes for an option if it starts with a minus."""
    glued: list[str] = []
    for word in arguments:
        is_flag = word.startswith("--") and word[2:3].isalpha()
        if glued[-1:] in (["--na"], ["--range"]) and not is_flag:
            glued[-1] += f"={word}"
        else:
            glued.append(word)
    return glued
