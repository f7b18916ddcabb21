"""Sphinx's settings, and the hooks that let the pages stay plain Markdown. Run `make docs`."""

import base64
import html
import io
import re

import matplotlib
from docutils import nodes
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image
from pygments.lexers.special import TextLexer

import rarecore

project = "rarecore"
release = rarecore.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"  # Docstrings put code between single backticks.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
napoleon_use_ivar = True
napoleon_use_rtype = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
html_theme = "furo"
html_title = "rarecore"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["formulas.css"]
html_math_renderer = "matplotlib"  # MathJax would need the network.

# The classes whose own members are public too
_MEMBERS = {
    "rarecore.Result": "estimate, log_estimate, std_error, relative_error, interval, exceeds",
    "rarecore.Method": "init, step, finalize, unsupported_reason",
    "rarecore.Run": "map_batches, sample_mean, result",
}


def _add_menu(text):
    """Give the first page a hidden table of contents for each of its sections."""
    for caption, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", text, re.MULTILINE):
        entries = [
            f"{title} <{page}>" for title, page in re.findall(r"\[(.*?)\]\((.*?)\.md\)", body)
        ]
        text += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```\n"])
    return text


def _directive(name):
    """Return the directive that shows a public name's docstring."""
    module, _, attribute = name.rpartition(".")
    value = getattr(__import__(module, fromlist=[attribute]), attribute)
    if not callable(value):
        directive = f".. py:data:: {name}\n   :value: {value!r}"
    elif isinstance(value, type):
        members = f"\n   :members: {_MEMBERS[name]}" if name in _MEMBERS else ""
        directive = f".. autoclass:: {name}{members}"
    else:
        directive = f".. autofunction:: {name}"
    return f"```{{eval-rst}}\n{directive}\n```\n"


def _expand(app, page, source):
    """Turn the plain lists of the first page and of the API into Sphinx's directives."""
    if page == "index":
        source[0] = _add_menu(source[0].replace("[README](../README.md)", "README"))
    elif page == "reference/api":
        models = "".join(f"- `rarecore.models.{name}`\n" for name in rarecore.models.__all__)
        listed = re.compile(r"^- `([\w.]+)`\n", re.MULTILINE)
        source[0] = listed.sub(lambda match: _directive(match[1]), source[0] + models)


def _mark_formulas(app, what, name, value, options, lines):
    """Show as it is written each block that a docstring indents after a blank line."""
    is_in_section = False
    for i, line in enumerate(lines):
        if line and not line.startswith(" "):
            is_in_section = bool(re.fullmatch(r"[A-Z]\w+:", line))
        starts_block = i > 1 and line.startswith("    ") and not lines[i - 1]
        if starts_block and not is_in_section and not lines[i - 2].startswith(" "):
            lines[i - 2] = lines[i - 2].rstrip(":") + ("::" if lines[i - 2][-1] == ":" else " ::")


def _formula(node, is_displayed):
    """Return a formula as a picture that is held in the page, and stands on the text's baseline."""
    tex = " ".join(node.astext().split())
    drawn = tex.replace(r"\frac", r"\dfrac") if is_displayed else tex
    file = io.BytesIO()
    font = FontProperties(size=13.5, math_fontfamily="stix")
    with matplotlib.rc_context({"savefig.transparent": True}):
        depth = math_to_image(f"${drawn}$", file, font, format="svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    style = f"vertical-align: {-depth:.1f}pt"
    picture = f'<img class="formula" src="{source}" alt="{html.escape(tex)}" style="{style}">'
    return f'<div class="formula">{picture}</div>' if is_displayed else picture


def _write_formula(writer, node):
    """Write a formula in place of its node."""
    writer.body.append(_formula(node, isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    """Register the hooks."""
    app.connect("source-read", _expand)
    app.connect("autodoc-process-docstring", _mark_formulas, priority=100)
    app.add_html_math_renderer("matplotlib", (_write_formula, None), (_write_formula, None))
    app.add_lexer("csv", TextLexer)
