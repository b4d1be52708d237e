"""The results as bar charts in one SVG: rate and CPU side by side, for each workload."""

from collections.abc import Callable, Iterator, Sequence
from html import escape

from .results import Row, by_workload, duration
from .servers import SERVERS

WIDTH = 900
MARGIN = 20
LABEL_WIDTH = 150
PANEL_WIDTH = (WIDTH - 2 * MARGIN - LABEL_WIDTH) // 2
VALUE_WIDTH = 80
LINE = 26
BAR = 16

STYLE = """
text { font: 13px system-ui, sans-serif; fill: #17202b }
.title { font-weight: 600 }
.faint { font-size: 12px; fill: #5d6877 }
.page { fill: #fff }
.ours { fill: #1f6fd6 }
.other { fill: #a3acb8 }
"""

OURS = {server.name for server in SERVERS if server.decodes}


def svg(rows: Sequence[Row], caption: str) -> str:
    shapes: list[str] = []
    y = MARGIN + BAR
    for title, group in by_workload(rows).items():
        shapes.append(text(MARGIN, y, title, "title"))
        shapes += [text(MARGIN, y + LINE * n, row.label) for n, row in enumerate(group, 1)]
        left = MARGIN + LABEL_WIDTH
        shapes.append(text(left, y, "Messages a second (more is better)", "faint"))
        shapes += bars(left, y, group, lambda row: row.per_second, "{:,.0f}".format)
        left += PANEL_WIDTH
        shapes.append(text(left, y, "Server CPU per message (less is better)", "faint"))
        shapes += bars(left, y, group, lambda row: row.cpu_us, duration)
        y += LINE * (len(group) + 1) + BAR
    shapes.append(text(MARGIN, y, caption, "faint"))
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {y + MARGIN}">',
            "<title>Rate and CPU per message of DirectIP servers</title>",
            f"<style>{STYLE}</style>",
            '<rect class="page" width="100%" height="100%" rx="8"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def bars(
    left: int,
    top: int,
    rows: Sequence[Row],
    figure: Callable[[Row], float],
    label: Callable[[float], str],
) -> Iterator[str]:
    scale = (PANEL_WIDTH - VALUE_WIDTH) / (max(map(figure, rows)) or 1)
    for number, row in enumerate(rows, 1):
        y, width = top + LINE * number, max(1, round(figure(row) * scale))
        kind = "ours" if row.server in OURS else "other"
        yield f'<rect class="{kind}" x="{left}" y="{y - 13}" width="{width}" height="{BAR}"/>'
        yield text(left + width + 6, y, label(figure(row)))


def text(x: int, y: int, content: str, kind: str = "plain") -> str:
    return f'<text class="{kind}" x="{x}" y="{y}">{escape(content)}</text>'
