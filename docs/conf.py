"""Sphinx's settings for `make docs`. The source folder is the checkout's root."""

import ast
import inspect
import re
import textwrap
from typing import Any

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

from trtc_hw import __version__

project, release = "trtc-hw", __version__
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build", "runs", "tests"]
extensions = ["myst_parser", "sphinx.ext.autodoc"]

myst_heading_anchors = 3
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
highlight_language = "none"
default_role = "literal"  # Docstrings quote names as Markdown does.
toc_object_entries_show_parents = "hide"
add_module_names = False
python_maximum_signature_line_length = 90
autodoc_default_options = {"undoc-members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # Expanded, they are unreadable. `as_written` puts them back.
autodoc_inherit_docstrings = False

html_theme = "furo"  # It needs no web fonts and no CDN.
html_title = f"trtc-hw {release}"
html_show_copyright = html_copy_source = False

_ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ")
_FIELD = re.compile(r"(?m)^    ([a-z]\w*): ([^#=\n]*[^#=\s])(?: = [^#\n]*?)?(?:  # (.*))?$")


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from the index page's tables, so that the pages are listed only once."""
    if page != root_doc:
        return
    for caption, body in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", source[0]):
        links = re.findall(r"(?m)^\| \[(.*?)\]\((.*?)\)", body)
        entries = "".join(f"{title} <{path}>\n" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def lay_out(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Show a docstring's `name: meaning` lines, and a class's fields, as lists."""
    if what in ("module", "data"):  # A module's is for the code's readers, and data has Python's.
        lines.clear()
    listing = False
    for number, line in enumerate(lines):
        if number and (listing or not lines[number - 1]) and (found := _ARGUMENT.match(line)):
            lines[number], listing = f"- **{found[1]}**: {line[found.end() :]}", True
        elif listing and line:
            lines[number] = f"  {line.strip()}"
        else:
            listing = False
    if what == "class" and value.__module__.startswith("trtc_hw"):
        code = re.sub(r'(?s)""".*?"""', "", inspect.getsource(value))
        fields = [
            f"- **{field}** (`{kind}`){': ' * bool(comment)}{comment}"
            for field, kind, comment in _FIELD.findall(code)
        ]
        lines += ["", *fields, ""]


def as_written(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, str] | None:
    """A function's arguments and return type, with the short type names of the source."""
    if what not in ("function", "method") or not value.__module__.startswith("trtc_hw"):
        return None
    [node] = ast.parse(textwrap.dedent(inspect.getsource(value))).body
    assert isinstance(node, ast.FunctionDef) and node.returns
    arguments = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(node.args))
    returned = ast.unparse(node.returns).strip("'")
    return f"({arguments})", returned


def skip_fields(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> bool | None:
    """`lay_out` has listed a class's fields, so only its methods and properties remain."""
    is_code = inspect.isroutine(value) or isinstance(value, property) or hasattr(value, "func")
    return True if what == "class" and not is_code else None


def setup(app: Sphinx) -> None:
    for language in "csv", "example", "frames":
        app.add_lexer(language, TextLexer)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", lay_out)
    app.connect("autodoc-process-signature", as_written)
    app.connect("autodoc-skip-member", skip_fields)
