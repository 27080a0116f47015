"""MkDocs hooks, which let the same pages read well in a checkout and on the site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
SCRIPT_LINK = re.compile(r"\]\(\.\./((?:\.\./)*)(experiments/[\w/]+\.(?:py|ipynb))\)")
FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', flags=re.S)


def address_on_site(script):
    """A script is shown as a page, and a notebook is downloaded."""
    return script.replace(".py", ".md")


def on_files(files, config):
    """Adds the scripts that pages link to, which lie outside docs/."""
    texts = [page.content_string for page in files.documentation_pages()]
    for script in {link[2] for text in texts for link in SCRIPT_LINK.finditer(text)}:
        content = (ROOT / script).read_text()
        if script.endswith(".py"):
            content = f"# {Path(script).name}\n\n`{script}`\n\n```python\n{content}```\n"
        address = address_on_site(script)
        files.append(
            File.generated(config, address, content=content, inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def on_page_markdown(markdown, **_):
    """Points links to scripts at their copies on the site."""
    return SCRIPT_LINK.sub(lambda link: f"]({link[1]}{address_on_site(link[2])})", markdown)


def on_page_content(content, **_):
    """Typesets formulas as MathML, so that the site loads nothing from elsewhere."""

    def typeset(formula):
        display = "block" if formula[1] == "[" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return FORMULA.sub(typeset, content)
