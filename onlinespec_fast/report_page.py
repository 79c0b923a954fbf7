"""Learning curves as an SVG, and on a self-contained HTML page."""

import html
import io
from collections.abc import Callable

from .core.stats import RequestStats

Runs = dict[str, list[RequestStats]]
# Title: (the curve, its bounds). A cumulative curve is given the running total.
PANELS: dict[str, tuple[Callable[[RequestStats], float], Callable[[RequestStats], tuple[float, float]] | None]] = {
    "Tokens per target pass": (lambda stats: stats.accepted_length, None),
    "Tokens/s, learning included": (lambda stats: stats.tokens_per_second, None),
    "Acceptance rate": (lambda stats: stats.acceptance_rate, None),
    "Cumulative regret, nats": (lambda stats: stats.regret, None),
    "Tokens per pass within Lemma 1's bounds": (lambda stats: stats.accepted_length, lambda stats: stats.length_bounds),
    "Modelled speed-up within Theorem 1's bounds": (
        lambda stats: stats.accepted_length / (1 + stats.cost_ratio * stats.draft_length),
        lambda stats: stats.speedup_bounds,
    ),
}
_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:62em;margin:2em auto;padding:0 1em}svg{width:100%;height:auto}"
    "table{border-collapse:collapse}td,th{padding:.3em .8em;border-bottom:1px solid #ddd;text-align:right}"
    "td:first-child,th:first-child{text-align:left}"
)


def _running_totals(chunks: list[RequestStats]) -> list[RequestStats]:
    totals = [RequestStats()]
    for chunk in chunks:
        totals.append(RequestStats(**totals[-1].counters()))
        totals[-1].add(chunk)
    return totals[1:]


def draw(runs: Runs, titles: list[str]) -> str:
    """Draws the panels with these `titles` as an SVG, two to a row."""
    import matplotlib  # slow to import, and nothing else needs it
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "onlinespec"}):
        figure = Figure(figsize=(10, 1.6 * len(titles)), layout="constrained")
        for axes, title in zip(figure.subplots(len(titles) // 2, 2).flat, titles, strict=True):
            curve, bounds = PANELS[title]
            for chunks in runs.values():
                totals = _running_totals(chunks)
                requests = [total.requests for total in totals]
                (line,) = axes.plot(requests, list(map(curve, totals if "Cumulative" in title else chunks)), marker=".")
                if bounds is not None:
                    axes.fill_between(
                        requests, *zip(*map(bounds, chunks), strict=True), color=line.get_color(), alpha=0.12
                    )
            axes.set(title=title, xlabel="Requests")
            axes.set_ylim(0, axes.get_ylim()[1] * 1.05)
            axes.grid(alpha=0.3)
        figure.axes[0].legend(figure.axes[0].lines, list(runs), loc="lower right")
        out = io.StringIO()
        figure.savefig(out, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return out.getvalue()[out.getvalue().index("<svg") :]


def page(runs: Runs, refresh_seconds: int | None = None) -> str:
    rows = [["Run", "Requests", "Tokens per pass", "Acceptance rate", "Tokens/s", "Cost ratio", "Updates"]]
    for name, chunks in runs.items():
        total = _running_totals(chunks)[-1]
        figures = (total.accepted_length, total.acceptance_rate, total.tokens_per_second, total.cost_ratio)
        rows.append([name, str(total.requests), *(f"{figure:.2f}" for figure in figures), str(total.updates)])
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(rows, ["th", *["td"] * len(runs)], strict=True)
    )
    refresh = f'<meta http-equiv="refresh" content="{refresh_seconds}">' if refresh_seconds else ""
    curves = draw(runs, list(PANELS)) if runs else "<p>No request has been answered yet.</p>"
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8">{refresh}<title>onlinespec report</title>'
        f"<style>{_STYLE}</style><h1>onlinespec report</h1><table>{table}</table>{curves}"
        "<p>Each point is one chunk of requests. The bounds and the modelled speed-up take a tree's depth as the draft"
        " length, and assume that verifying a tree costs what one token does.</p></html>\n"
    )
