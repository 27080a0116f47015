"""A Griffe extension that prepares the docstrings for the reference."""

import re

import griffe

EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", flags=re.M)
SEVERAL_NAMES = re.compile(r"(?<=^    )\w+(?:, \w+)+(?=: )", flags=re.M)


def fence_examples(text):
    """Markdown would read a bare `>>>` as a quotation."""
    return EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)


def join_names(text):
    """Makes `lower, upper: ...` one name with no type. Griffe would read `upper` as the type."""

    def joined(names):
        return names[0].replace(" ", "\N{NO-BREAK SPACE}") + " ()"

    return SEVERAL_NAMES.sub(joined, text)


class PrepareDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = join_names(fence_examples(obj.docstring.value))
