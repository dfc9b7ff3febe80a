"""A MkDocs hook that typesets GitHub's mathematics as MathML, which needs no script or download.

Pages write ```math fences, and $`...`$ within a line.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_BLOCK = re.compile(r'<pre class="math"><code>(.*?)</code></pre>', re.DOTALL)
_INLINE = re.compile(r"\$<code>([^<]*)</code>\$")


def _typeset(escaped: str, display: str) -> str:
    mathml = convert(html.unescape(escaped), display=display)
    if unknown := re.search(r"\\\w+", mathml):  # the converter passes these on as text
        raise PluginError(f"{unknown[0]} cannot be typeset, in {escaped}")
    return mathml


def on_page_content(page_html: str, **_: Any) -> str:
    page_html = _BLOCK.sub(
        lambda found: f'<div class="equation">{_typeset(found[1], "block")}</div>', page_html
    )
    return _INLINE.sub(lambda found: _typeset(found[1], "inline"), page_html)
