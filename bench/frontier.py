"""Error against time on the standard book, drawn to build/error-against-time.png."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from bench import quantlib
from bench.books import standard_book
from bench.timing import ours, race, rms

ROWS, JUDGED_ROWS, TREE_ROWS = 50_000, 1_000, 200
PICTURE = Path("build/error-against-time.png")


def main() -> None:
    book = standard_book(ROWS)
    truth = quantlib.prices(book[:JUDGED_ROWS], quantlib.fixed_point("highPrecision"))
    lines = {
        "gpu-lattice auto, tolerance 1e-3 to 3e-7": [
            ours(book, tolerance=tolerance) for tolerance in (1e-3, 1e-4, 1e-5, 3e-6, 1e-6, 3e-7)
        ],
        "gpu-lattice crr, 128 to 2048 steps": [ours(book, method="crr", steps=steps) for steps in (128, 512, 2048)],
        "QuantLib QdFpAmericanEngine, fast and accurate": [
            partial(quantlib.timed_prices, book[:JUDGED_ROWS], quantlib.fixed_point(scheme))
            for scheme in ("fast", "accurate")
        ],
        "QuantLib CRR, 128 to 1024 steps": [
            partial(quantlib.timed_prices, book[:TREE_ROWS], quantlib.binomial("crr", steps))
            for steps in (128, 512, 1024)
        ],
    }
    prices, seconds = race({f"{name}{place}": one for name, line in lines.items() for place, one in enumerate(line)}, 3)
    figure = Figure(figsize=(7.5, 4.6), dpi=120, layout="constrained")
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="microseconds a row, one core", ylabel="RMS error, on a spot of 100"
    )
    for (name, line), colour, style in zip(
        lines.items(), ["#1f5fa8"] * 2 + ["#c8402f"] * 2, ["o-", "s--"] * 2, strict=True
    ):
        points = [f"{name}{place}" for place in range(len(line))]
        errors = [rms(prices[point][:JUDGED_ROWS] - truth[: len(prices[point])]) for point in points]
        axes.plot([seconds[point] * 1e6 for point in points], errors, style, color=colour, label=name)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE)
    print(f"Wrote {PICTURE}.\n")
