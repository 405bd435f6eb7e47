"""A Markdown extension that typesets GitHub's math syntax as MathML when the site is built.

The same source then shows its equations on GitHub and on the site, and the site needs no script and
no network for them.
"""

import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.S | re.M)
INLINE = re.compile(r"\$`([^`\n]+)`\$")
_BEFORE_CODE_BLOCKS = 28


class _Typesetter(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        keep = self.md.htmlStash.store

        def block(match: re.Match[str]) -> str:
            return keep(f'<div class="equation">{convert(match[1], display="block")}</div>')

        def inline(match: re.Match[str]) -> str:
            return keep(f"<span>{convert(match[1])}</span>")

        return INLINE.sub(inline, BLOCK.sub(block, "\n".join(lines))).split("\n")


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_Typesetter(md), "mathml", _BEFORE_CODE_BLOCKS)


def makeExtension() -> MathML:
    return MathML()
