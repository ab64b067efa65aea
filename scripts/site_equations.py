"""A Markdown extension that turns equations into MathML, so that the site needs no network."""

import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

_STYLE = "overflow-x: auto; margin: 1em 0; padding: 0.2em 0"


class Equations(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        def stored(match: re.Match[str]) -> str:
            equation = convert(match[1], display="block")
            return self.md.htmlStash.store(f'<div style="{_STYLE}">{equation}</div>')

        return re.sub(r"\$\$(.+?)\$\$", stored, "\n".join(lines), flags=re.DOTALL).split("\n")


class EquationsExtension(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(Equations(md), "equations", 24)  # after fenced code is set aside


def makeExtension() -> Extension:
    return EquationsExtension()
