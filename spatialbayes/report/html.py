"""The frame of a report: one file, with no scripts and no outside resources."""

import base64
from collections.abc import Iterable
from html import escape

from spatialbayes.files import Target, replacing
from spatialbayes.outputs import descriptions
from spatialbayes.report.plots.figures import Figure

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; overflow-wrap: break-word }
h2 { margin-top: 1.8rem; border-bottom: 1px solid #999 }
table { border-collapse: collapse; margin: .6rem 0 }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top;
         text-align: left }
.numbers td, .numbers thead th { text-align: right; font-variant-numeric: tabular-nums }
.numbers td { white-space: nowrap } .numbers tbody th { overflow-wrap: anywhere }
tbody th { font-weight: 500 } figure { margin: 1rem 0 } img { max-width: 100% }
figcaption, .aside, li { color: #444; font-size: .92em }
.alert { border-left: 4px solid #b00020; padding: .5rem 1rem; background: #fdf0f0 }
@page { margin: 16mm }
@media print {
  body { font-size: 9.5pt; margin: 0; padding: 0; max-width: none }
  th, td { padding: .15rem .35rem }
  figure, tr { break-inside: avoid } h2, h3 { break-after: avoid }
  img { max-height: 225mm; object-fit: contain }
}
"""


def write(path: Target, title: str, parts: Iterable[str]) -> None:
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>"
    )
    with replacing(path) as scratch:
        scratch.write_text("\n".join([head, *parts, "</html>"]), encoding="utf-8")


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if text else ""


def image(figure: Figure, caption: str) -> str:
    encoded, text = base64.b64encode(figure.png(150)).decode(), escape(caption)
    source = f'width="{figure.get_figwidth() * 88:.0f}" src="data:image/png;base64,{encoded}"'
    return f'<figure><img alt="{text}" {source}><figcaption>{text}</figcaption></figure>'


def methods(text: str) -> str:
    items = "".join(f"<li>{escape(source)}</li>" for source in descriptions.references(text))
    return f"<h2>Methods</h2>{paragraph(text)}<h3>References</h3><ul>{items}</ul>"
