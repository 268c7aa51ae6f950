"""Give each file of the project that the manual links to a page on the site.

A link such as [`solve`](../netket_vmcs/solving/solve.py) works as it stands in a clone. On the site
it leads to the line that defines the name in backquotes, and a strict build fails if none does.
"""

import ast
import logging
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"\[([^]]+)\]\((?:\.\./)+([\w/]+\.py)\)")
_LOG = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each file that is linked to."""
    texts = [file.content_string for file in files.documentation_pages()]
    for path in sorted({link[2] for text in texts for link in _LINK.finditer(text)}):
        code = f'````python linenums="1"\n{(ROOT / path).read_text("utf-8")}````'
        content = f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n{code}\n"
        options = {"content": content, "inclusion": InclusionLevel.NOT_IN_NAV}
        files.append(File.generated(config, f"source/{path}.md", **options))
    return files


def on_page_markdown(markdown: str, page: Page, files: Files, **_: object) -> str:
    """Point the links at those pages."""

    def to_page(link: re.Match[str]) -> str:
        text, path = link.groups()
        anchor = ""
        if name := re.fullmatch(r"`(\w+)`", text):
            nodes = ast.parse((ROOT / path).read_text("utf-8")).body
            lines = {getattr(node, "name", None): node.lineno for node in nodes}
            if name[1] not in lines:
                _LOG.warning("%s: %s does not define %s", page.file.src_uri, path, text)
            anchor = f"#__codelineno-0-{lines.get(name[1], 1)}"
        # MkDocs cannot see the anchors of highlighted lines, and would refuse a Markdown link.
        url = files.src_uris[f"source/{path}.md"].url_relative_to(page.file)
        return f'<a href="{url}{anchor}">{text}</a>'

    return _LINK.sub(to_page, markdown)
