"""Sphinx's settings for `make docs`.

The repository's root is the source, so that a link means the same on the site as in a checkout. The README is the
first page. The menu follows its table of pages, and the API reference follows `fwi_torch.__all__`.
"""

import inspect
import re
import sys
from importlib import import_module
from itertools import groupby
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

project = html_title = "fwi_torch"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
templates_path, html_additional_pages = ["site"], {"index": "index.html"}
html_static_path, html_css_files = ["site/style.css"], ["style.css"]
myst_heading_anchors = 4  # as GitHub makes them, and a link to a missing one warns
suppress_warnings = ["misc.highlighting_failure"]  # a block in a language without a lexer is shown as it is
nb_execution_mode = "off"  # the tests run the notebooks
default_role = "py:obj"  # `name` is a link if it is documented, and code otherwise
add_module_names = autosummary_generate = False
autodoc_member_order, autodoc_preserve_defaults, autodoc_inherit_docstrings = "bysource", True, False
python_maximum_signature_line_length, toc_object_entries_show_parents = 100, "hide"
python_use_unqualified_type_names, smartquotes_action = True, "D"  # quotes stay as a user must type them
napoleon_use_ivar, napoleon_use_rtype = True, False

# The reference's sections, by the package that a name comes from. Any other package gets one under its own name.
SECTIONS = {
    "Inversion": ("api", "cine", "method", "result", "stage", "analysis"),
    "Data and media": ("core", "io", "recording"),
    "Simulation and training data": ("simulation", "phantoms", "training"),
    "Wave physics": ("physics",),
    "Solvers": ("optim", "linalg", "layer"),
}


def with_menu(readme):
    pages = [path.relative_to(ROOT).as_posix() for pattern in include_patterns[1:] for path in ROOT.glob(pattern)]
    table = readme.rpartition("## Documentation")[2]
    pages.sort(key=lambda page: (page not in table, table.find(page), page))
    menus = {"Manual": "docs/", "Notebooks": "notebooks/"}
    for caption, folder in menus.items():
        entries = "\n".join(page for page in pages if page.startswith(folder))
        readme += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}\n```\n"
    return readme


def reference():
    """Every public name: a table of each section's, and then their docstrings."""
    fwi, phantoms = import_module("fwi_torch"), import_module("fwi_torch.phantoms")
    names = {name: getattr(fwi, name) for name in fwi.__all__}
    names |= {f"phantoms.{name}": getattr(phantoms, name) for name in phantoms.__all__ if name not in names}
    titles = {package: title for title, packages in SECTIONS.items() for package in packages}

    def section(name):
        package = names[name].__module__.split(".")[1]
        return [*SECTIONS, None].index(titles.get(package)), package == "errors", titles.get(package, package.title())

    text = ""
    for (*_, title), members in groupby(sorted(names, key=section), section):
        members = sorted(members, key=lambda name: ("." in name, inspect.isclass(names[name]), name))
        text += (
            f"\n## {title}\n\n```{{eval-rst}}\n.. currentmodule:: fwi_torch\n.. autosummary::\n   :signatures: none\n\n"
        )
        text += "".join(f"   {name}\n" for name in members)
        for name in members:
            kind = "class" if inspect.isclass(names[name]) else "function"
            text += f"\n.. auto{kind}:: fwi_torch.{name}\n" + "   :members:\n   :undoc-members:\n" * (kind == "class")
        text += "```\n"
    return text


def complete_page(app, name, source):
    if name == root_doc:
        source[0] = with_menu(source[0])
    elif name == "docs/api":
        source[0] += reference()


def skip_member(app, what, name, member, skip, options):
    """Leave out a field, which its class's docstring has already, and a method that calls itself internal."""
    is_field = not (callable(member) or isinstance(member, property | classmethod))
    return True if is_field or (inspect.getdoc(member) or "").endswith("Internal.") else None


def as_restructured_text(app, what, name, member, options, lines):
    """Docstrings are plain text: an indented paragraph is an equation or code, and | and * mean themselves."""
    paragraphs, is_in_section = [], False
    for paragraph in "\n".join(lines).split("\n\n"):
        is_indented = paragraph.startswith("    ")
        is_in_section = bool(re.match(r"[A-Z][a-z]+:\n", paragraph)) or (is_in_section and is_indented)
        if is_indented and not is_in_section:
            paragraphs += ["::", paragraph]
        else:
            paragraphs.append(re.sub(r"(`[^`]+`)(\w?)|([|*]|_\b)", escaped, paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def escaped(match):
    code, suffix, sign = match.groups()
    return f"\\{sign}" if sign else f"{code}\\ {suffix}" if suffix else code


def without_factory(app, what, name, member, options, signature, returned):
    """A dataclass's `<factory>` is not Python, and would make Sphinx split the signature at every comma."""
    return signature and signature.replace("<factory>", "..."), returned


def setup(app):
    app.connect("autodoc-process-signature", without_factory)
    app.connect("source-read", complete_page)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)  # before Napoleon
