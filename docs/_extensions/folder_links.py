"""Show a link to a folder, or to a page outside the manual, as plain text.

Such a link works where the pages are read as Markdown. The HTML offers a linked file as
a download, but has nothing to offer for a folder, or for a page outside the manual.
"""

from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx


def unlink_folders(app: Sphinx, page: nodes.document) -> None:
    """Replace each such link by its own text."""
    here = Path(page["source"]).parent
    for link in list(page.findall(pending_xref)):
        target = link["reftarget"]
        is_folder = target.startswith("../") and (here / target).is_dir()
        if is_folder or target.endswith(("CHANGELOG", "README")):
            link.replace_self(link.children)


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("doctree-read", unlink_folders)
    return {"parallel_read_safe": True}
