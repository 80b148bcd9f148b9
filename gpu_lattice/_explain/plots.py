"""The pictures. They need matplotlib, the extra `plot`."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from batches.errors import BookError
from gpu_lattice._explain.explanation import Explanation, Trial
from gpu_lattice._explain.tree import Tree

BLUE, RED, GREY = "#1f5fa8", "#c8402f", "#9aa3ad"
_TREE_STEPS = 16
_STYLE = {
    "text.parse_math": False,  # a user's dollar signs are not formulas
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10.5,
    "legend.frameon": False,
}


@contextmanager
def _figure(width: float, height: float) -> Iterator[Any]:
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError as error:
        raise BookError("Plots need matplotlib. Install gpu-lattice with the extra plot.") from error
    with rc_context(_STYLE):
        yield Figure(figsize=(width, height), dpi=120, layout="constrained")


def _encoded(figure: Any, kind: str) -> bytes:
    figure.savefig(file := io.BytesIO(), format=kind)
    return file.getvalue()


def _plain_ticks(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_ticks([], minor=True)


def explanation_picture(explanation: Explanation, title: str, kind: str) -> bytes:
    tree, trials, lists = explanation.tree(_TREE_STEPS), explanation.trials(dense=True), explanation.valuation.lists
    panels: list[tuple[Callable[..., None], Any]] = [(_tree, tree)] * (tree is not None)
    panels += [(_boundary, lists)] * int(not np.isnan(explanation.boundary_in_reach()).all())
    panels += [(_convergence, trials)] * bool(trials)
    with _figure(max(4.3 * len(panels), 6.5), 4.1 if panels else 0.8) as figure:
        figure.suptitle(title, x=0.01, ha="left", fontsize=11.5, wrap=True)
        for place, (draw, subject) in enumerate(panels):
            draw(figure.add_subplot(1, len(panels), place + 1), subject, explanation)
        return _encoded(figure, kind)


def _tree(axes: Any, tree: Tree, explanation: Explanation) -> None:
    for step in range(tree.steps):
        for children in (tree.spot[step + 1][1:], tree.spot[step + 1][:-1]):
            axes.plot(tree.times[step : step + 2], [tree.spot[step], children], color=GREY, linewidth=0.4, zorder=1)
    nodes = tree.table()
    for exercised, colour, label in ((False, BLUE, "hold"), (True, RED, "exercise")):
        chosen = nodes[nodes["exercise"] == exercised]
        axes.scatter(chosen["time"], chosen["spot"], s=14, color=colour, label=label, zorder=2)
    axes.set(title=f"A tree of {tree.steps} steps", xlabel="years", ylabel="spot", yscale="log")
    axes.set_yticks([float(f"{level:.3g}") for level in np.geomspace(nodes["spot"].min(), nodes["spot"].max(), 7)])
    _plain_ticks(axes.yaxis)
    axes.legend(loc="upper left")


def _boundary(axes: Any, lists: dict[str, Any], explanation: Explanation) -> None:
    c, times, near = explanation.contract, lists["boundary_times"].values, explanation.boundary_in_reach()
    far = (
        lists["boundary_far"].values if "boundary_far" in lists and lists["boundary_far"].lengths[0] else np.nan * near
    )
    style = {"color": RED, "marker": "o", "markersize": 3.5, "linestyle": "-" if c.american[0] else ""}
    axes.plot(times, near, label="boundary", **style)
    axes.plot(times, far, **style)
    axes.axhline(c.strike[0], color=GREY, linestyle="--", linewidth=1, label="strike")
    axes.plot(0, c.spot[0], "o", color=BLUE, label="spot today")
    axes.margins(y=0.25)
    limits = axes.get_ylim()
    deepest = np.where(np.isnan(far), limits[int(c.type[0] > 0)], far)
    if c.american[0]:
        axes.fill_between(times, near, deepest, color=RED, alpha=0.1, linewidth=0)
    on_date = np.isin(times, c.dividend_times.values) | ~c.american[0]
    axes.vlines(times[on_date], near[on_date], deepest[on_date], color=RED, alpha=0.25, linewidth=4)
    axes.set(
        title="Where exercise pays",
        xlabel="years",
        ylabel="spot",
        ylim=limits,
        xlim=(c.maturity[0] or 1) * np.array([-0.05, 1.05]),
    )
    axes.legend(loc="lower left" if c.type[0] > 0 else "upper left", ncols=3, columnspacing=1, handlelength=1.4)


def _convergence(axes: Any, trials: list[Trial], explanation: Explanation) -> None:
    dots = {"color": GREY, "marker": ".", "markersize": 4, "linestyle": ""}
    for method, runs in pd.DataFrame(trials).groupby("method"):
        style = {"color": BLUE, "marker": "o", "zorder": 3} if method == "auto" else dots
        axes.plot(runs["steps"], runs["price"], label=method, **style)
    axes.axhline(explanation.number("price"), color=BLUE, linestyle=":", linewidth=1)
    axes.set(title="Convergence", xlabel="steps", ylabel="price")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xscale("log", base=2)
    _plain_ticks(axes.xaxis)
    axes.legend()
