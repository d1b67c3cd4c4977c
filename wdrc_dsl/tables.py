"""Small tables, as text for terminals and as HTML for notebooks."""

from __future__ import annotations

import html
from collections.abc import Sequence

import numpy as np

Row = Sequence[object]


class Tabular:
    """A result that shows itself as a titled table with notes."""

    def _title(self) -> str:
        return ""

    def _header(self) -> Row:
        return ()

    def _rows(self) -> Sequence[Row]:
        raise NotImplementedError

    def _notes(self) -> Sequence[str]:
        return ()

    def __repr__(self) -> str:
        table = text_table(self._rows(), self._header())
        return "\n".join(filter(None, [self._title(), table, *self._notes()]))

    def _repr_html_(self) -> str:
        def line(row: Row, tag: str) -> str:
            cells = "".join(f"<{tag}>{_escape(cell(value))}</{tag}>" for value in row)
            return f"<tr>{cells}</tr>"

        head = f"<thead>{line(self._header(), 'th')}</thead>" if self._header() else ""
        body = "".join(line(row, "td") for row in self._rows())
        title = f"<p><b>{_escape(self._title())}</b></p>" if self._title() else ""
        notes = "".join(f"<p><small>{_escape(note)}</small></p>" for note in self._notes())
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{title}'
            f"<table>{head}<tbody>{body}</tbody></table>{notes}</div>"
        )


def cell(value: object) -> str:
    """Return a value as short text."""
    if isinstance(value, np.ndarray) and value.ndim:
        shown = [cell(entry) for entry in value[:4]] + ["..."] * (len(value) > 4)
        return f"[{', '.join(shown)}]"
    if isinstance(value, float | np.ndarray):
        return f"{float(value) + 0.0:.6g}"
    return str(value)


def text_table(rows: Sequence[Row], header: Row = ()) -> str:
    """Return rows as aligned columns."""
    lines = [[cell(value) for value in row] for row in ([header] if header else []) + list(rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")
