"""The HTML elements of the report. Text is escaped here; only a `body` is taken as markup."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

from fem_robust.report.canvas import Figure, Table

_CSS = """
body { margin: 0; background: #f4f6f8; color: #1f2328; font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1120px; margin: auto; padding: 28px 24px 48px; overflow-wrap: anywhere; }
h1 { margin: 0 0 16px; font-size: 26px; }
h1 small { display: block; font-size: 14px; font-weight: 400; }
h2 { margin: 32px 0 12px; font-size: 19px; }
h3 { margin: 0 0 6px; font-size: 15px; }
small, dt, th, figcaption span { color: #59636e; }
figure, .card, .verdict { margin: 0; padding: 14px 18px; background: white; border: 1px solid #dde2e7;
  border-radius: 8px; break-inside: avoid; }
.verdict { border-left: 6px solid var(--tone); }
.converged { --tone: #1d7a46; }
.stopped { --tone: #b3401d; }
.verdict h2 { margin: 0; color: var(--tone); font-size: 22px; }
.verdict p { margin: 2px 0 0; }
.verdict .note { margin-top: 12px; padding: 8px 12px; background: #fff6dc; border-radius: 6px; }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(190px, 1fr)); gap: 14px 20px;
  margin: 16px 0 4px; }
dd { margin: 0; font-size: 19px; font-weight: 600; }
dd small { display: block; font-size: 13px; font-weight: 400; }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); gap: 16px; }
figcaption span { display: block; font-size: 13px; }
img { display: block; width: 100%; margin-bottom: 6px; }
.card, figure { overflow-x: auto; }
figure:has(table) { grid-column: 1 / -1; }
figure table { margin-bottom: 8px; }
table { width: 100%; border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 8px; text-align: left; vertical-align: top; }
tbody tr { border-top: 1px solid #e9ecf0; }
tbody th { width: 30%; font-weight: 400; }
.columns th, .columns td { text-align: right; overflow-wrap: normal; vertical-align: bottom; }
.columns td { white-space: nowrap; }
@media print { body { background: white; } }
"""


class Fact(NamedTuple):
    """A headline number at the top of the page, with a remark in small print."""

    name: str
    value: str
    remark: str


def page(title: str, subtitle: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}: {escape(subtitle)}</title><style>{_CSS}</style></head>\n"
        f"<body><main><h1><small>{escape(subtitle)}</small>{escape(title)}</h1>\n{body}</main></body></html>\n"
    )


def embedded(document: str) -> str:
    """The `document` in an iframe, so that its style and that of a notebook do not mix."""
    style = "width: 100%; height: 720px; border: 0; resize: vertical"
    return f'<iframe title="fem-robust report" sandbox style="{style}" srcdoc="{escape(document)}"></iframe>'


def verdict(converged: bool, heading: str, message: str, facts: Iterable[Fact], notes: list[str]) -> str:
    """The box at the top of the page, which says how the run ended."""
    tone = "converged" if converged else "stopped"
    items = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)}<small>{escape(remark)}</small></dd></div>"
        for name, value, remark in facts
    )
    remarks = "".join(f'<p class="note">{escape(note)}</p>' for note in notes)
    return (
        f'<section class="verdict {tone}"><h2>{escape(heading)}</h2><p>{escape(message)}</p>'
        f"<dl>{items}</dl>{remarks}</section>\n"
    )


def section(heading: str, body: str, otherwise: str = "") -> str:
    """A part of the page. Without a body it holds the text `otherwise`, or is left out."""
    if not body and not otherwise:
        return ""
    content = body or f"<p>{escape(otherwise)}</p>"
    return f"<section><h2>{escape(heading)}</h2>{content}</section>\n"


def grid(bodies: Iterable[str]) -> str:
    """Figures or cards side by side."""
    body = "\n".join(bodies)
    return f'<div class="grid">{body}</div>' if body else ""


def figure(item: Figure) -> str:
    title, caption = escape(item.title), escape(item.caption)
    if isinstance(item, Table):
        body = _table(item.headings, item.rows)
    else:
        data = base64.b64encode(item.png).decode()
        body = f'<img alt="{title}. {caption}" src="data:image/png;base64,{data}">'
    return f"<figure><h3>{title}</h3>{body}<figcaption><span>{caption}</span></figcaption></figure>"


def table(headings: Iterable[str], rows: Sequence[Iterable[str]]) -> str:
    """A table with column headings, as wide as the page; nothing if it has no rows."""
    return f'<div class="card">{_table(headings, rows)}</div>' if rows else ""


def _table(headings: Iterable[str], rows: Sequence[Iterable[str]]) -> str:
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in headings)
    cells = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows)
    lines = "".join(f"<tr>{row}</tr>" for row in cells)
    return f'<table class="columns"><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table>'


def card(heading: str, entries: Mapping[str, object]) -> str:
    """A table of named values under a heading."""
    lines = "".join(
        f'<tr><th scope="row">{escape(name)}</th><td>{escape(str(value))}</td></tr>'
        for name, value in entries.items()
    )
    return f'<div class="card"><h3>{escape(heading)}</h3><table><tbody>{lines}</tbody></table></div>'
