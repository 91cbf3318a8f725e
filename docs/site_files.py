"""Give MkDocs the repository's own pages, at their own paths, so that the same links work."""

import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PATTERNS = [
    *["README.md", "CHANGELOG.md", "CITATION.cff", "docs/*.md", "docs/*.png", "vignettes/*.md"],
    *["vignettes/*.py", "vignettes/figures/*", "clipformula/datasets/*.md", "tests/reference/*.md"],
]


def on_files(files, config):
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = (path.relative_to(ROOT) for pattern in PATTERNS for path in ROOT.glob(pattern))
    own = (File(p.as_posix(), str(ROOT), config.site_dir, config.use_directory_urls) for p in paths)
    return Files([*theme, *own])


def on_page_markdown(markdown, **_):
    """In a table's code, GitHub needs a bar escaped, and MkDocs would print the backslash."""
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)
