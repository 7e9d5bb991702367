"""A hook for MkDocs. It adds the pages that are not in docs/: README, changelog, notebooks."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
# A link's target in the repository, and what stands for it in the site, whose root is docs/.
MOVED = {
    r"\]\(docs/": "](",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\((?:\.\./)?notebooks/?\)": "](notebooks/index.md)",
    r"\]\((?:\.\./)?notebooks/": "](notebooks/",
    r"\]\(\.\./docs/": "](../",
    r"\]\(([^):]+)\.ipynb\)": r"](\1.md)",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the home page, the changelog, and for each notebook a page and the file itself."""
    added = {
        "index.md": (ROOT / "README.md").read_text("utf-8"),
        "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text("utf-8"),
    }
    listed = "# Notebooks\n\nTo run one, download it from its page and install the extra: "
    listed += '`pip install ".[notebooks]"`.\n\n'
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        source = path.read_text("utf-8")
        title, _, body = "\n\n".join(_cells(json.loads(source))).partition("\n")
        download = f'<a href="{path.name}" download>Download this notebook</a>'
        added[f"notebooks/{path.name}"] = source
        added[f"notebooks/{path.stem}.md"] = f"{title}\n\n{download}\n{body}"
        listed += f"- [{title.lstrip('# ')}]({path.name})\n"
    for name, content in (added | {"notebooks/index.md": listed}).items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Turn links that work in the repository into links that work in the site."""
    for target, replacement in MOVED.items():
        markdown = re.sub(target, replacement, markdown)
    return markdown


def _cells(notebook: dict[str, Any]) -> Iterator[str]:
    """A notebook's text, code and stored outputs, as Markdown."""
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        yield from map(_output, cell.get("outputs", []))


def _output(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        image = "".join("".join(data["image/png"]).split())
        return (
            f'<p><img alt="The figure of the code above" src="data:image/png;base64,{image}"></p>'
        )
    text = "".join(output.get("text") or data.get("text/plain", ""))
    return f"```text\n{text.rstrip()}\n```"
