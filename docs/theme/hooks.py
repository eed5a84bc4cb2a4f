"""MkDocs hooks that let the built manual work from disk, with no network."""

import html
import json
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks")

# What pymdownx.arithmatex makes of $...$ and of $$...$$, with any punctuation that follows.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([,.;:)]*)', re.S)
# The converter leaves no room about a function's name, as in log x.
_FUNCTION = re.compile(r"<mi>(exp|log|sinh)</mi>")
_SPACED = r'<mo lspace="0.15em" rspace="0.15em">\1</mo>'
_REMOTE = re.compile(r'<(?:script|img|link)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)"')
_SEARCH_SCRIPT = "search/from-disk.js"
# A page on disk may not start a worker from a file, but it may from a blob.
_WORKER_FROM_BLOB = """if (location.protocol === "file:") {
  const source = new Blob([SOURCE], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(source));
    }
  };
}
"""


def on_config(config: MkDocsConfig) -> None:
    """Replace the script that the theme's offline plugin would fetch from a CDN."""
    config.extra["polyfills"] = [_SEARCH_SCRIPT]


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn TeX into MathML, which browsers draw without a script."""

    def drawn(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[2])
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        mathml = _FUNCTION.sub(_SPACED, mathml)
        if "\\" in mathml:  # the converter passes on any command that it does not know
            log.warning("%s has TeX that cannot be drawn: %s", page.file.src_uri, tex)
        if tag == "div":
            return f'<div class="formula" data-search-exclude>{mathml}</div>'
        return f'<span class="unbroken">{mathml}{match[3]}</span>'

    return _FORMULA.sub(drawn, content)


def on_post_page(output: str, page: Page, **_: object) -> None:
    """Fail a strict build whose pages would load anything from another host."""
    for address in _REMOTE.findall(output):
        log.warning("%s needs the network for %s", page.file.src_uri, address)


def on_post_build(config: MkDocsConfig) -> None:
    """Write the script that starts the theme's own search worker."""
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    script = _WORKER_FROM_BLOB.replace("SOURCE", json.dumps(worker.read_text("utf-8")))
    (site / _SEARCH_SCRIPT).write_text(script, "utf-8")
