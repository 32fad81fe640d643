"""A transformer of 3.2 million parameters, trained by each optimizer that the arguments name."""

import sys

import jax
import optax

import ctw_jax as cj

from jobs import text

STEPS = 2400  # One run takes about 10 minutes on one core.


def hidden_matrices(params: dict) -> dict:
    """Muon is meant for the matrices of the hidden layers. It gives all other arrays to Adam."""

    def choose(path: tuple, array: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        hidden = path[-1].key == "kernel" and text.ALPHABET not in array.shape
        return optax.contrib.MuonDimensionNumbers() if hidden else None

    return jax.tree.map_with_path(choose, params)


OPTIMIZERS = {
    "ctw_adam": cj.ctw_adam(),
    "rate_free(muon)": cj.rate_free(
        optax.contrib.muon(1.0, muon_weight_dimension_numbers=hidden_matrices)
    ),
    **{f"adam({rate})": optax.adam(float(rate)) for rate in ("1e-4", "3e-4", "1e-3")},
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(OPTIMIZERS):
        sys.exit(f"there is no optimizer {unknown.pop()!r}; choose from {', '.join(OPTIMIZERS)}")
    job = text.large_transformer(STEPS)
    print("| optimizer | loss on fresh text |\n| --- | --- |")
    for name in sys.argv[1:] or OPTIMIZERS:
        score = job.scorer(lambda _, name=name: OPTIMIZERS[name])
        print(f"| {name} | {score(None, 0):.3f} |", flush=True)
