"""One picture for each kind of result, drawn on Matplotlib axes."""

import math
from typing import Any

import numpy as np

from gpurandla.results.host import on_host

_SPECTRA = {
    "s": "singular value",
    "singular_values": "singular value",
    "eigenvalues": "|eigenvalue|",
    "T": "diagonal of T",
    "pivots": "pivot",
}
_SHOWN_MEMBERS = 50


def draw(result: Any, fields: dict[str, Any], ax: Any) -> None:
    spectrum = next((name for name in _SPECTRA if name in fields), None)
    if "history" in fields:
        _history(ax, result)
    elif "stderr" in fields:
        _interval(ax, result)
    elif "P" in fields:
        _spectrum(ax, abs(np.diagonal(on_host(result.R))), "|diagonal of R|", result.error)
    elif spectrum:
        values = abs(on_host(fields[spectrum]))
        values = np.diagonal(values) if spectrum == "T" else values
        _spectrum(ax, values, _SPECTRA[spectrum], fields.get("error"))
    elif "distances" in fields:
        ax.hist(on_host(result.distances)[:, -1], bins=30)
        ax.set(
            xlabel=f"distance to the last neighbour (recall {result.recall:.3g})", ylabel="queries"
        )
    else:
        _level(
            ax, result, next(name for name in ("error", "error_bound", "value") if name in fields)
        )
    ax.set_title(type(result).__name__)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def _count_axis(ax: Any, label: str, values: Any, value_label: str) -> None:
    positive = values[values > 0]
    is_wide = positive.size and positive.max() > 10 * positive.min()
    ax.set(xlabel=label, ylabel=value_label, yscale="log" if is_wide else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)


def _spectrum(ax: Any, values: Any, label: str, error: Any) -> None:
    rows = values.reshape(-1, values.shape[-1])[:_SHOWN_MEMBERS].astype(float)
    style = {"marker": "o", "markersize": 3} if rows.size <= 200 else {}
    ax.plot(
        np.arange(1, rows.shape[1] + 1),
        rows.T,
        color="C0",
        alpha=1 if len(rows) == 1 else 0.3,
        **style,
    )
    if isinstance(error, float) and 0 < error < 1:
        level = math.hypot(*rows[0]) * error / math.sqrt(1 - error**2)
        ax.axhline(
            level, color="C3", linestyle="--", label=f"Frobenius error ({error:.2g} of the norm)"
        )
    _count_axis(ax, "index", rows, label)


def _history(ax: Any, solution: Any) -> None:
    history = on_host(solution.history)
    outcome = "converged" if solution.converged else "stopped"
    ax.plot(
        np.arange(1, len(history) + 1),
        history,
        marker=".",
        label=f"{outcome} after {solution.n_iter} steps",
    )
    _count_axis(ax, "check", history, "residual norm")


def _interval(ax: Any, estimate: Any) -> None:
    value, low, high = (np.real(on_host(x)) for x in (estimate.value, *estimate.interval()))
    if np.ndim(value):
        ax.fill_between(np.arange(len(value)), low, high, alpha=0.3, label="95% interval")
        ax.plot(value, linewidth=1, label="estimate")
        ax.set(xlabel="index")
        return
    label = f"{value:.6g} \xb1 {high - value:.2g} (95%), from {estimate.n_matvecs} products"
    ax.errorbar(
        [value],
        [0],
        xerr=high - value if np.isfinite(high) else None,
        fmt="o",
        capsize=8,
        label=label,
    )
    ax.set(yticks=[], xlabel="estimate")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.margins(x=0.3)
    ax.locator_params(axis="x", nbins=5)


def _level(ax: Any, result: Any, name: str) -> None:
    levels = {name.replace("_", " "): getattr(result, name)}
    if hasattr(result, "upper_bound"):
        levels["upper bound"] = result.upper_bound()
    ax.bar_label(ax.barh(list(levels), list(levels.values()), height=0.4), fmt=" %.3g")
    ax.margins(x=0.2, y=0.6)
