"""Makes the site from pages that are written to read well in the repository too."""

import ast
import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_PRIVATE = "legacy", "pickling"


def on_files(files: Any, config: Any) -> None:
    """Two pages lie at the top of the repository, and the README is the home page."""
    for source, name in ("README.md", "index.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md"):
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))


def _reference() -> str:
    """A directive for each public name, by the module that defines it."""
    tree = ast.parse((ROOT / "torchelastic/__init__.py").read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module]
    paths = {alias.name: f"{node.module}.{alias.name}" for node in imports for alias in node.names}
    paths = {name: path for name, path in paths.items() if not path.startswith(_PRIVATE)}
    sections = {
        "Functions": [paths[name] for name in sorted(paths) if name.islower()],
        "Classes": [paths[name] for name in sorted(paths) if not name.islower()],
        "Modules": ["nn", "plot", "shapes"],
    }
    return "".join(
        f"\n## {title}\n" + "".join(f"\n::: torchelastic.{path}\n" for path in members)
        for title, members in sections.items()
    )


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to an example becomes its code, and the API page gains the docstrings."""

    def listing(link: re.Match[str]) -> str:
        code = (ROOT / link[1]).read_text("utf-8")
        return f'```python title="{link[1]}"\n{code}```'

    markdown = re.sub(r"^\[.*\]\(\.\./(examples/\w+\.py)\)$", listing, markdown, flags=re.MULTILINE)
    markdown = markdown.replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md")
    return markdown + _reference() if page.file.src_uri == "api.md" else markdown


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which browsers draw with no script."""
    # Parameters that share a line would all show the first one's default. Signatures have them.
    content = re.sub(r",\s+default:\s+<code>.*?</code>", "", content)

    def formula(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(
        r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>',
        formula,
        content,
        flags=re.DOTALL,
    )
