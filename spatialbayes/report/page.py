"""The HTML report: one file, with no scripts and no outside resources."""

import base64
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from spatialbayes.files import Target, replacing
from spatialbayes.report import maps, plots
from spatialbayes.report.plots import Figure

if TYPE_CHECKING:
    from spatialbayes.inference.fits import Fit

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse } img { max-width: 100% }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top }
th { text-align: left } .numbers td, .numbers thead th { text-align: right }
.alert { border-left: 4px solid #b00020; padding: .5rem 1rem; background: #fdf0f0 }
"""


def figures(fit: "Fit") -> dict[str, Figure]:
    """The figures that a report shows, by name."""
    result = {}
    for target in fit._specification.maps:
        predicted = plots.by_place(fit, fit.predict(target=target, scale="expected"))
        if maps.drawable(predicted):
            result[target] = plots.map_figure(predicted)
    if curves := fit._specification.curves(fit._draws):
        result["curves"] = plots.curves_figure(curves)
    return result


def write(fit: "Fit", path: Target, pictures: Mapping[str, Figure]) -> None:
    specification, record, checks = fit._specification, fit._record, fit.check()
    formats = dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format) | {"r_hat": "{:.3f}".format}
    summary = fit.summary().rename_axis(None)
    run = {name: record[name] for name in ("chains", "draws", "tune", "thin", "seed")} | record[
        "versions"
    ]
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f"<title>{specification.title}</title><style>{_STYLE}</style><h1>{specification.title}</h1>",
        "" if checks.ok else '<p class="alert">This fit failed its checks. Do not rely on it.</p>',
        "<p>The response is simulated.</p>" if "simulated_from" in specification.data.attrs else "",
        "<h2>Model</h2>",
        _pairs(
            {
                name: value
                for name, value in specification.arguments.items()
                if value not in (None, [])
            }
        ),
        "<h2>Posterior summary</h2><p>Lower and upper bound an equal-tailed 95% interval.</p>",
        summary.to_html(
            formatters=formats, float_format="{:.4g}".format, border=0, classes="numbers"
        ),
        "<h2>Checks</h2>",
        checks._repr_html_(),
        *(_image(name, figure) for name, figure in pictures.items()),
        "<h2>Priors</h2>",
        _pairs(specification.priors),
        "<h2>Sampling</h2>",
        _pairs(run),
        "</html>",
    ]
    with replacing(path) as scratch:
        scratch.write_text("\n".join(parts), encoding="utf-8")


def _pairs(values: Mapping[str, Any]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in values.items())
    return f"<table>{''.join(rows)}</table>"


def _image(name: str, figure: Figure) -> str:
    title = escape(name.replace("_", " ").capitalize())
    encoded = base64.b64encode(figure._repr_png_()).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{encoded}">'
