"""Shows the docstrings' Parameters and Returns sections as they are written.

Griffe would give every name of an entry such as "alpha, alpha_tilde" the first one's default, and would read the prose
or the fields under Returns as types.
"""

import re

import griffe

SECTION = re.compile(
    r"^(?P<title>Parameters|Returns)\n-+\n(?P<body>.*?)(?=\n\n\w+\n-{3,}\n|\Z)", re.MULTILINE | re.DOTALL
)
ENTRY = re.compile(r"^(?P<names>[\w*]+(?:, \w+)*)\n    ", re.MULTILINE)


def as_definition_list(section):
    body = ENTRY.sub(r"\n`\g<names>`\n:   ", section["body"])
    return f"**{section['title']}:**\n\n{body.strip()}"


class PlainSections(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        if func.docstring is not None:
            func.docstring.value = SECTION.sub(as_definition_list, func.docstring.value)
