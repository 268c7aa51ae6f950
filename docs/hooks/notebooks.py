"""Make a notebook of each tutorial, from the same page whose code is the tutorial's script.

The site offers them for download. `python docs/hooks/notebooks.py FOLDER` writes them all.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

if TYPE_CHECKING:
    from mkdocs.config.defaults import MkDocsConfig
    from mkdocs.structure.files import Files
    from mkdocs.structure.pages import Page

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.md"))
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_NO_ARGUMENTS = "import sys\n\ndel sys.argv[1:]  # These are Jupyter's own, and not the script's."


def parts(page: str) -> Iterator[tuple[str, str]]:
    """Yield each stretch of text with the code after it. A diff reads as it does once applied."""
    first, *rest = re.split(r"^```(python|diff)\n(.*?)^```\n", page, flags=re.M | re.S)
    texts = [first, *rest[2::3]]
    for text, kind, code in zip(texts, rest[::3], rest[1::3], strict=False):
        if kind == "diff":
            text += f"```diff\n{code}```\n"
            code = "".join(f"{line[1:]}\n" for line in code.splitlines() if line[:1] != "-")
        yield text, code
    yield texts[-1], ""


def notebook(page: str) -> str:
    """Return the notebook as JSON. It draws its own figures, and has no links into the manual."""
    cells = []
    for text, code in parts(page):
        text = re.sub(r"!\[.*?\]\(.*?\)\n", "", text)
        text = re.sub(r"\[([^][]+)\]\([\w./]+\.(?:md|py)[^)]*\)", r"\1", text).strip()
        cells += [new_markdown_cell(text)] * bool(text) + [new_code_cell(code.strip())] * bool(code)
    if "sys.argv" in page:
        cells.insert(1, new_code_cell(_NO_ARGUMENTS))
    return nbformat.writes(new_notebook(cells=cells, metadata={"kernelspec": _KERNEL}))


def on_files(files: "Files", config: "MkDocsConfig") -> "Files":
    """Add the notebooks to the site."""
    from mkdocs.structure.files import File

    for path in TUTORIALS:
        content = notebook(path.read_text("utf-8"))
        files.append(File.generated(config, f"tutorials/{path.stem}.ipynb", content=content))
    return files


def on_page_markdown(markdown: str, page: "Page", **_: object) -> str:
    """Put a link to its notebook under each tutorial's title."""
    path = Path(page.file.src_uri)
    if path.parent.name != "tutorials":
        return markdown
    return markdown.replace("\n", f"\n\n[Download it as a notebook.]({path.stem}.ipynb)\n", 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write; a notebook there is left alone")
    (folder := parser.parse_args().folder).mkdir(parents=True, exist_ok=True)
    for path in TUTORIALS:
        if (target := folder / f"{path.stem}.ipynb").exists():
            print(f"{target} is there already. Delete it to make it anew.")
        else:
            target.write_text(notebook(path.read_text("utf-8")), "utf-8")
