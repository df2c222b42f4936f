"""Puts the pages at the repository's top into the site, so that one text serves both places."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
#: Each page's path in the repository, and in the site.
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}
LOCAL_LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?P<path>[^)#:]+)(?P<anchor>#[^)]*)?\)")


def on_files(files, config):
    for name, page in TOP_PAGES.items():
        files.append(File.generated(config, page, content=(ROOT / name).read_text(encoding="utf-8")))
    return files


def on_page_markdown(markdown, page, config, files):
    """Links are written for the repository. One to a file that the site lacks becomes that file's path."""
    folder = "" if page.file.src_uri in TOP_PAGES.values() else "docs"

    def for_the_site(link):
        path = posixpath.normpath(posixpath.join(folder, link["path"]))
        if path in TOP_PAGES:
            in_site = TOP_PAGES[path]
        elif path.startswith("docs/"):
            in_site = path.removeprefix("docs/")
        elif (ROOT / path).exists():
            return f"`{path}`"
        else:
            return link[0]  # The strict build reports it.
        return f"[{link['text']}]({in_site}{link['anchor'] or ''})"

    return LOCAL_LINK.sub(for_the_site, markdown)
