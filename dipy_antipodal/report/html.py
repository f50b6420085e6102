"""The HTML that all pages share."""

import re
from base64 import b64encode
from html import escape

from dipy_antipodal.version import __version__

_OPENING = '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; }
h1, .path, td, li { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2rem; }
th { text-align: left; vertical-align: top; padding-right: 1.5rem;
     white-space: nowrap; }
figure { margin: 1rem 0; }
.pair { display: flex; flex-wrap: wrap; gap: 1rem; }
.pair > * { flex: 1 1 22rem; }
img { max-width: 100%; }
.path, figcaption, footer { color: #555; font-size: 0.9em; }
footer { margin-top: 2rem; }
.verdict { border-left: 6px solid var(--edge); padding: 0.7rem 1.2rem; }
.verdict strong { font-size: 1.25rem; }
.verdict ul { margin: 0.4rem 0 0; padding-left: 1.2rem; }
.good { background: #e6f4e6; --edge: #2e7d32; }
.doubtful { background: #fff4d6; --edge: #d99a00; }
.bad { background: #fde7e7; --edge: #c62828; }
.ranking, .steps { border-collapse: collapse; width: 100%; margin-top: 1rem; }
:is(.ranking, .steps) :is(th, td) { padding: 0.3rem 0.6rem; vertical-align: top;
                                    border-bottom: 1px solid #ddd; }
.ranking td:first-child { width: 200px; }
:is(.ranking, .tiles) img { display: block; width: 198px; max-width: none; }
.tiles { display: grid; grid-template-columns: repeat(auto-fill, 198px); gap: 0.8rem;
         font-size: 0.8em; overflow-wrap: anywhere; }
.ranking ul { margin: 0.2rem 0 0; padding-left: 1.1rem; font-size: 0.92em; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(19rem, 1fr)); }
.plots figure { margin: 0.6rem 1rem 0.6rem 0; }
.plots text { font-size: 11px; fill: #555; }
.short { white-space: nowrap; }
"""


def document(title: str, parts: list[str], head: str = "") -> str:
    """Return a whole page. `title` is text, and the rest is HTML."""
    return "\n".join(
        [
            _OPENING + head,
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{escape(title)}</h1>",
            *parts,
            f"<footer>dipy-antipodal {__version__}</footer></body></html>\n",
        ]
    )


def icon_link(jpeg: bytes) -> str:
    """Return what gives a page a small picture, for its tab and for an index."""
    return f'<link rel="icon" href="data:image/jpeg;base64,{b64encode(jpeg).decode()}">'


def icon_in(page: str) -> str | None:
    """Return the address of the picture that `icon_link` gave a page."""
    found = re.search(
        '<link rel="icon" href="(data:image/jpeg;base64,[\\w+/=]+)">', page
    )
    return found[1] if found else None


def heading(text: str) -> str:
    """Return the heading of a section."""
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    """Return some plain text."""
    return f"<p>{escape(text)}</p>"


def verdict_box(level: str, headline: str, lines: list[str]) -> str:
    """Return a coloured box. `level` is "good", "doubtful" or "bad"."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return (
        f'<div class="verdict {level}"><strong>{escape(headline)}</strong>'
        f"<ul>{items}</ul></div>"
    )


def steps_table(rows: list[tuple[str, str, str]]) -> str:
    """Return a table of each step's name, its outcome and its summary."""
    colours = {"found a fault": "bad", "left out": "doubtful", "corrected": "good"}
    cells = (
        f'<tr><th>{escape(name)}</th><td class="short {colours.get(outcome, "")}">'
        f"{escape(outcome)}</td><td>{escape(summary)}</td></tr>"
        for name, outcome, summary in rows
    )
    return f'<table class="steps">{"".join(cells)}</table>'


def folded_list(title: str, lines: list[str]) -> str:
    """Return a list that opens at a click."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<details><summary>{escape(title)}</summary><ul>{items}</ul></details>"


def facts_table(facts: dict[str, str]) -> str:
    """Return a table with a row for each name and its value."""
    rows = (
        f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"
