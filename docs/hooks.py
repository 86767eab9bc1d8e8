"""What MkDocs adds to the pages, which also have to read well as plain Markdown."""

import logging
import re

log = logging.getLogger("mkdocs.hooks")

ENTRY = """
::: stbayes.{name}
    options:
      filters: ["!^_", "!^({hidden})$"]
      show_if_no_docstring: true
      merge_init_into_class: {is_called}
"""
# Outside a link's text: `stb.ratio`, or a call such as `stb.ratio(totals, 2024, 2023)`.
MENTION = re.compile(r"(?<![\[`])`stb\.(\w+)(\([^`\n]*\))?`")


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        return with_reference(markdown)
    # An unknown name then fails the build, as a broken link does.
    return MENTION.sub(r"[\g<0>][stbayes.\1]", markdown)


def on_page_content(html, page, **_):
    if page.file.src_uri == "api.md":
        check_members(page.markdown, html)
        html = re.sub(r"docs/(\w+)\.md", r'<a href="\1.html">the manual</a>', html)
    # GitHub needs the bars in a table's code escaped, and Python-Markdown keeps the backslash.
    return re.sub(r"<code>.*?</code>", lambda code: code[0].replace(r"\|", "|"), html)


def with_reference(markdown):
    """A section for each row of the table of names, with the docstrings of that row's names."""
    hidden = "|".join(names_in(markdown.partition("is a working part")[2]))
    for cell, topic in rows(markdown, "name"):
        linked = re.sub(r"`(\w+)`", r"[\g<0>][stbayes.\1]", cell)
        markdown = markdown.replace(f"| {cell} |", f"| {linked} |", 1)
        markdown += f"\n\n## {topic[0].upper()}{topic[1:]}\n"
        for name in names_in(cell):
            # Only a model makes a fit or a posterior, so their constructors are working parts.
            is_called = not name.endswith(("Fit", "Posterior"))
            markdown += ENTRY.format(name=name, hidden=hidden, is_called=is_called)
    return markdown


def check_members(markdown, html):
    shown = set(re.findall(r'id="stbayes\.\w+\.(\w+)"', html))
    listed = {name for _, cell in rows(markdown, "object") for name in names_in(cell)}
    if missing := listed - shown:
        log.warning("api.md lists members that the reference lacks: %s", sorted(missing))


def rows(markdown, heading):
    """The first two cells of each row of the table whose first column has this heading."""
    table = markdown[markdown.index(f"| {heading} |") :].partition("\n\n")[0]
    return [line[2:-2].split(" | ")[:2] for line in table.splitlines()[2:]]


def names_in(text):
    return re.findall(r"`(\w+)`", text)
