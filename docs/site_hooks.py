"""MkDocs hooks, so that links written for the repository also work in the built site.

The two READMEs become pages. A link to any other file outside docs/ keeps only its text.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
SITE_PAGES = {"README.md": "index.md", "benchmarks/README.md": "benchmarks.md"}
SOURCES = {page: source for source, page in SITE_PAGES.items()}
LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?P<path>[\w./-]+)(?P<anchor>#[\w-]+)?\)")


def on_files(files, config):
    for source, page in SITE_PAGES.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text(encoding="utf-8")))
    return files


def on_page_markdown(markdown, page, config, files):
    name = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(name, f"docs/{name}"))

    def relink(link):
        target = posixpath.normpath(posixpath.join(folder, link["path"]))
        if not (ROOT / target).exists():
            return link[0]  # MkDocs reports it
        in_site = SITE_PAGES.get(target, target.removeprefix("docs/"))
        if in_site == target or in_site.endswith(".py"):
            return link["text"]
        path = posixpath.relpath(in_site, posixpath.dirname(name) or ".")
        return f"[{link['text']}]({path}{link['anchor'] or ''})"

    return LINK.sub(relink, markdown)
