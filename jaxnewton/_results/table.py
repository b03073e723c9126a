"""Tables as text and as HTML."""

import html
from typing import Any, NamedTuple


class Table(NamedTuple):
    """The first column names the rows. With a `header` of `None`, a row reads `name: text`."""

    title: str
    header: list[str] | None
    rows: list[Any]

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(len(rows[0]))]
        is_right = lambda i: bool(self.header) if i else self.header is None
        pad = lambda i, cell: (cell.rjust if is_right(i) else cell.ljust)(widths[i])
        gap = ": " if self.header is None else "  "
        lines = ("  " + gap.join(pad(*cell) for cell in enumerate(row)) for row in rows)
        return "\n".join([self.title, *(line.rstrip() for line in lines)])

    def html(self) -> str:
        left = ' style="text-align:left"'
        line = lambda cells, tag, style="": "<tr>{}</tr>".format(
            "".join(f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell in cells)
        )
        body = "".join(line(row, "td", "" if self.header else left) for row in self.rows)
        head = line(self.header, "th") if self.header else ""
        return f"<table><caption{left}>{html.escape(self.title)}</caption>{head}{body}</table>"
