"""The pieces of an HTML page that needs no other file. All text is escaped here."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import Any, Literal, TypeAlias

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lpope.plots.style import BLUE, GREEN, ORANGE, VERMILLION

Tone: TypeAlias = Literal["plain", "good", "doubt", "bad"]

_MOST_ROWS = 50
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = f"""
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 46rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }}
h1 {{ font-size: 1rem; font-weight: 400; color: #555; }}
h2 {{ font-size: 1.1rem; margin: 2rem 0 .5rem; }}
.verdict {{ border-left: 6px solid {BLUE}; background: #f5f6f7; padding: .5rem 1rem; }}
.verdict p {{ margin: .4rem 0; }}
.verdict p:first-child {{ font-size: 1.3rem; font-weight: 600; line-height: 1.3; }}
.good {{ border-color: {GREEN}; }} .doubt {{ border-color: {ORANGE}; }}
.bad {{ border-color: {VERMILLION}; }}
figure {{ margin: 1rem 0; }} img {{ max-width: 100%; }}
figcaption, footer {{ color: #555; font-size: .9rem; }} footer {{ margin-top: 2.5rem; }}
li {{ margin: .5rem 0; }} .table {{ overflow-x: auto; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: left; }}
.number {{ text-align: right; white-space: nowrap; }}
"""


def document(title: str, parts: Iterable[str], footer: str) -> str:
    """The whole page, around parts that the functions below made."""
    body = "\n".join(parts)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
<footer>{escape(footer)}</footer>
</body>
</html>
"""


def verdict(tone: Tone, sentences: Iterable[str]) -> str:
    """The box that opens the page. Its first sentence is the headline."""
    return f'<div class="verdict {tone}">{_each("p", sentences)}</div>'


def section(heading: str, *parts: str) -> str:
    """The parts under a heading, or nothing if they are all empty."""
    return "\n".join([f"<h2>{escape(heading)}</h2>", *parts]) if any(parts) else ""


def paragraph(text: str) -> str:
    """A paragraph of text."""
    return _each("p", [text])


def bullets(texts: Iterable[str]) -> str:
    """A list, or nothing."""
    items = _each("li", texts)
    return items and f"<ul>{items}</ul>"


def table(frame: pd.DataFrame) -> str:
    """The frame's first rows, without its index; or nothing."""
    if frame.empty:
        return ""
    sides = [' class="number"' if dtype.kind in "iuf" else "" for dtype in frame.dtypes]

    def row(tag: str, texts: Iterable[str]) -> str:
        cells = zip(sides, map(escape, texts), strict=True)
        return f"<tr>{''.join(f'<{tag}{side}>{text}</{tag}>' for side, text in cells)}</tr>\n"

    head = row("th", (str(name).replace("_", " ") for name in frame.columns))
    shown = frame.head(_MOST_ROWS).itertuples(index=False)
    body = "".join(row("td", map(_cell, values, frame.columns)) for values in shown)
    rest = len(frame) - _MOST_ROWS
    more = paragraph(f"{rest:,} more rows are not shown.") if rest > 0 else ""
    return f'<div class="table"><table>\n{head}{body}</table></div>{more}'


def figure(draw: Callable[..., object], size: tuple[float, float], caption: str) -> str:
    """What `draw(ax=...)` draws, as an embedded image. pyplot and its figures are left alone."""
    drawing = io.BytesIO()
    # Text stays text, so the browser finds a font for any script that matplotlib's lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lpope"}):
        canvas = Figure(size, layout="constrained")
        draw(ax=canvas.subplots())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            canvas.savefig(drawing, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _cell(value: Any, column: str) -> str:
    if column in ("state", "action"):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "none" if np.isnan(value) else f"{value:z.5g}".replace("inf", "∞")
    return str(value)
