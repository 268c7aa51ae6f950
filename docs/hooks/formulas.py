"""Typeset the formulas as MathML when the site is built, so that it needs no script or network."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

_FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.S)
_TIGHT = re.compile(r"<mo(?: [^>]*)?>(&#x0007C;|&#x02016;|&#x0002F;|&#x02202;)")
"""Browsers would stretch and space |, ‖, / and ∂ as operators, which LaTeX does not."""
_LOG = logging.getLogger("mkdocs.hooks")


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Convert what `pymdownx.arithmatex` has marked. A strict build fails on what is left over."""

    def typeset(found: re.Match[str]) -> str:
        mathml = convert(html.unescape(found[2]), display="block" if found[1] == "[" else "inline")
        if "\\" in mathml:
            _LOG.warning("%s: a command is unknown in %s", page.file.src_uri, found[2])
        return _TIGHT.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1', mathml)

    content = _FORMULA.sub(typeset, content)
    if "$" in re.sub(r"<code.*?</code>", "", content, flags=re.S):
        _LOG.warning("%s: a formula was not recognised", page.file.src_uri)
    return content
