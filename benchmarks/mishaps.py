"""How often the models run away after a mishap, or are slow to return, on 1,000 streams."""

import sys
import warnings

import numpy as np

from printing import header, show
from streams import mishaps

FIRST_SEED = 50_000  # No stream from this seed on had a part in any choice.
STREAMS = {
    "rows": 170,
    "labels": 170,
    "weights": 150,
    "batches": 60,
    "classes": 120,
    "classes in batches": 30,
    "pairs": 100,
    "words": 100,
    "counts": 100,
}


def summary(outcomes: list[mishaps.Outcome]) -> list[str]:
    errors = [outcome.error for outcome in outcomes]
    runaways = sum(outcome.has_run_away for outcome in outcomes)
    slow = sum(outcome.is_slow for outcome in outcomes)
    counts = [f"{count:,}" for count in (len(outcomes), runaways, slow)]
    return [*counts, *(f"{of(errors):.2f}" for of in (np.mean, np.median, np.max))]


def main() -> None:
    warnings.filterwarnings("ignore", "y has")  # Most mishaps begin with outliers.
    header("way", "streams", "ran away", "slow", "mean error", "median", "worst")
    everything: list[mishaps.Outcome] = []
    for way, count in STREAMS.items():
        first = FIRST_SEED + len(everything)
        for seed in range(first, first + count):
            stream = mishaps.draw(seed, way)
            everything.append(outcome := mishaps.outcome(stream, way))
            if outcome.has_run_away or outcome.is_slow:
                print(f"{way}, {seed}: {stream.story}: {outcome}", file=sys.stderr)
        show(way, summary(everything[-count:]))
    show("**all**", summary(everything))


if __name__ == "__main__":
    main()
