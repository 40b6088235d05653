"""The page. Its template is Python text, since a Flower app bundle carries no other kind of file."""

import base64
from collections.abc import Mapping
from functools import cache

import jinja2

from fl_sim._report._content import Page

_FORMATS = {"figures": {"pdf": "PDF", "png": "PNG"}, "tables": {"csv": "CSV", "tex": "LaTeX"}}
_TEMPLATE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>{{ page.title }} | fl-sim</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 66rem;
  margin: 2rem auto; padding: 0 1.25rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; margin: 0; white-space: pre-wrap; }
h2 { font-size: 1.2rem; margin: 2.4rem 0 .8rem; padding-bottom: .25rem; border-bottom: 1px solid #ccc; }
a { color: #005a8e; }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.2rem; }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem .8rem; }
dl { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem; margin: 1.2rem 0; }
dd { margin: 0; font-size: 1.4rem; font-weight: 600; }
dt, figcaption, footer { color: #555; font-size: .87rem; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr));
  gap: 1.5rem 2.5rem; }
figure { margin: 0 0 1rem; break-inside: avoid; }
img { width: 100%; max-width: 34rem; }
.scroll { overflow: auto; max-height: 48rem; margin-top: .4rem; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .22rem .7rem; text-align: left; vertical-align: top; white-space: pre-wrap; }
th { position: sticky; top: 0; background: #e6ebef; }
tbody tr:nth-child(even) { background: #f5f7f8; }
.r { text-align: right; white-space: nowrap; }
footer { margin-top: 3rem; }
@media print { .scroll { max-height: none; overflow: visible; } nav { display: none; } }
</style>
</head>
<body>
{% macro files(folder, name) %}
{% if with_files %}
{% for suffix, title in formats[folder].items() %}
 <a href="{{ folder }}/{{ name }}.{{ suffix }}">{{ title }}</a>
{% endfor %}
{% endif %}
{% endmacro %}
<h1>{{ page.title }}</h1>
<p>{{ page.lead }}</p>
{% for warning in page.warnings %}
<p class="warning"><strong>Warning.</strong> {{ warning }}</p>
{% endfor %}
{% if page.headlines %}
<dl>
{% for title, value in page.headlines %}
<div><dt>{{ title }}</dt><dd>{{ value }}</dd></div>
{% endfor %}
</dl>
{% endif %}
<nav>
{% for section in page.sections %}
<a href="#section-{{ loop.index }}">{{ section.title }}</a>
{% endfor %}
</nav>
{% for section in page.sections %}
<h2 id="section-{{ loop.index }}">{{ section.title }}</h2>
{% if section.text %}
<p>{{ section.text }}</p>
{% endif %}
<div class="charts">
{% for chart in section.charts %}
<figure id="figure-{{ chart.name }}">
<img alt="{{ chart.caption.partition('. ')[0] }}" src="data:image/svg+xml;base64,{{ images[chart.name] }}">
<figcaption>{{ chart.caption }}{{ files("figures", chart.name) }}</figcaption>
</figure>
{% endfor %}
</div>
{% for table in section.tables %}
<figure id="table-{{ table.name }}">
<figcaption>{{ table.caption }}{{ files("tables", table.name) }}</figcaption>
<div class="scroll"><table>
<thead><tr>
{% for title in table.header %}
<th class="{{ table.align[loop.index0] }}">{{ title }}</th>
{% endfor %}
</tr></thead>
<tbody>
{% for row in table.rows %}
{% set link = table.links[loop.index0] if table.links else "" %}
<tr>
{% for cell in row %}
{% if link and loop.first %}
<td><a href="{{ link }}">{{ cell }}</a></td>
{% else %}
<td class="{{ table.align[loop.index0] }}">{{ cell }}</td>
{% endif %}
{% endfor %}
</tr>
{% endfor %}
</tbody>
</table></div>
</figure>
{% endfor %}
{% endfor %}
<footer>Made by fl-sim. Energy and time are those of its cost model, not measurements.
{% if not with_files %}
For the figures as PDF and PNG and the tables as CSV and LaTeX, run <code>fl-sim report</code> on this folder.
{% endif %}
</footer>
</body>
</html>
"""


def to_html(page: Page, svgs: Mapping[str, bytes], with_files: bool) -> str:
    """`svgs` has each chart's picture under its name."""
    images = {name: base64.b64encode(svg).decode() for name, svg in svgs.items()}
    return _template().render(page=page, images=images, with_files=with_files, formats=_FORMATS)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(_TEMPLATE)
