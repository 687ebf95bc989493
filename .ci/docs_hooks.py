"""For MkDocs: the README is the first page, and a link to a file of the checkout becomes text."""

import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = re.sub(r"\]\((?!http)", "](../", (ROOT / "README.md").read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=readme.replace("](../docs/", "](")))


def on_page_markdown(markdown, page, **others):
    def as_text(link):
        if not (ROOT / link[2]).exists():
            raise PluginError(f"{page.file.src_uri} links to {link[2]}, which does not exist.")
        return link[1] if link[2] in link[1] else f"{link[1]} (`{link[2]}`)"

    return re.sub(r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)", as_text, markdown)
