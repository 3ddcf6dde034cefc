"""Sentences and tables, laid out for a terminal or for a notebook."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import groupby

from reconstruction.base.wording import WIDTH, wrapped

_GAP = "  "
_LEFT = ' style="text-align: left"'
Rows = Sequence[Sequence[object]]


@dataclass(frozen=True)
class Table:
    """Rows under a header. The first `labels` columns may hold long names that the user chose."""

    rows: Rows
    labels: int = 0


@dataclass(frozen=True)
class Figures:
    """Pairs of a name and its value."""

    rows: Rows


Block = Sequence[str] | Table | Figures  # the first: sentences, each of which starts a line


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


def _widths(rows: Rows) -> list[int]:
    return [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]


def _aligned(rows: Rows) -> list[str]:
    widths = _widths(rows)
    return [_GAP.join(map(str.ljust, map(str, row), widths)).rstrip() for row in rows]


def _fits(rows: Rows, width: int) -> bool:
    return max(map(len, _aligned(rows))) <= width


def _in_parts(rows: Rows, width: int) -> list[list[str]]:
    """As many tables as the columns need. Each repeats the first column."""
    end = len(rows[0])
    while end > 2 and not _fits([row[:end] for row in rows], width):
        end -= 1
    rest = [[row[0], *row[end:]] for row in rows]
    first = _aligned([row[:end] for row in rows])
    return [first, *_in_parts(rest, width)] if end < len(rows[0]) else [first]


def _table_text(table: Table, width: int) -> str:
    """In a table that is too wide, the labels get lines of their own above their rows."""
    if not table.labels or _fits(table.rows, width):
        return "\n\n".join(map("\n".join, _in_parts(table.rows, width)))
    names, *labels = (row[: table.labels] for row in table.rows)
    headings = [
        ", ".join(f"{name} = {cell}" for name, cell in zip(names, row, strict=True) if cell != "")
        for row in labels
    ]
    parts = []
    for header, *body in _in_parts([row[table.labels :] for row in table.rows], width):
        lines = [header]
        for heading, group in groupby(zip(headings, body, strict=True), lambda pair: pair[0]):
            lines += ["", wrapped(heading, width), *(line for _, line in group)]
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def _figures_text(figures: Figures, width: int) -> str:
    """A long value continues below itself."""
    margin = _widths(figures.rows)[0] + len(_GAP)
    lines = []
    for name, value in figures.rows:
        text = str(value)
        if margin + len(text) > width:
            text = wrapped(text, width - margin, "").replace("\n", "\n" + " " * margin)
        lines.append(f"{name!s:<{margin}}{text}".rstrip())
    return "\n".join(lines)


def _filled(blocks: Iterable[Block]) -> list[Block]:
    return [b for b in blocks if (b.rows if isinstance(b, Table | Figures) else b)]


def _block_text(block: Block, spelled: Callable[[str], str], width: int) -> str:
    if not isinstance(block, Table | Figures):
        return "\n".join(wrapped(spelled(sentence), width) for sentence in block)
    block = replace(block, rows=[[spelled(str(cell)) for cell in row] for row in block.rows])
    return _table_text(block, width) if isinstance(block, Table) else _figures_text(block, width)


def as_text(
    blocks: Iterable[Block], spelled: Callable[[str], str] = str, width: int = WIDTH
) -> str:
    """Text of so many columns. `spelled` may replace characters, before any width is measured."""
    return "\n\n".join(_block_text(block, spelled, width) for block in _filled(blocks))


def _block_html(block: Block) -> str:
    if not isinstance(block, Table | Figures):
        return "".join(f"<p>{escape(sentence)}</p>" for sentence in block)
    rows = []
    for i, row in enumerate(block.rows):
        tag = "th" if i == 0 and isinstance(block, Table) else "td"
        rows.append("".join(f"<{tag}{_LEFT}>{escape(str(cell))}</{tag}>" for cell in row))
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def as_html(blocks: Iterable[Block], details: Iterable[Block] = ()) -> str:
    """HTML in which all text is escaped, and is not taken for a formula. The details fold away."""
    shown, folded = ("".join(map(_block_html, _filled(part))) for part in (blocks, details))
    folded = folded and f"<details><summary>Details</summary>{folded}</details>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{shown}{folded}</div>'
