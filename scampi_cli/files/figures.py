"""What the sweep's plots and the page of diagnostics share."""

from __future__ import annotations

from typing import Any

SETTINGS: Any = {
    "text.parse_math": False,  # a file's name may hold a $
    "font.size": 9,
    "axes.titlesize": 9,
    # Journals refuse Type 3 fonts, and authors edit the text of an SVG.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}
"""For matplotlib's `rc_context`."""
