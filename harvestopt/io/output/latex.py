"""Blocks, names and users' text as LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import replace
from html.entities import codepoint2name

from harvestopt.io.output.blocks import Block, Equations, Glossary, Heading, Name, Paragraph, Row, Table, split_columns
from harvestopt.io.output.notation import greek_letter

_WIDTH = 74
"""The digits, in the small font, that fit the line of an article."""
_PADDING = 2
_NARROWEST_NOTE = 18
_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "²": "$^2$",
    "∂": r"$\partial$",
}
_COMMANDS = {codepoint2name[ord(letter)] for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
"""The Greek letters that LaTeX has commands for."""


def render(blocks: Sequence[Block], warnings: Sequence[str] = ()) -> str:
    """The warnings go below the first table, so that they travel with its numbers."""
    packages = "booktabs,longtable" + ",amsmath" * any(isinstance(block, Equations) for block in blocks)
    parts, subject = [rf"% Needs \usepackage{{{packages}}}"], ""
    pending = [f"Warning: {text}" for text in warnings]
    for before, block, after in zip([None, *blocks], blocks, [*blocks[1:], None], strict=False):
        match block:
            case Heading():
                subject = block.subject
                is_caption = isinstance(after, Table) and not (after.title and block.detail)
                parts += [] if is_caption else [rf"\subsection*{{{escaped(block.text)}}}"]
            case Table():
                caption = block.title
                if caption and subject:
                    caption = f"{subject}: {caption[0].lower()}{caption[1:]}"
                elif not caption and isinstance(before, Heading):
                    caption = before.text
                parts.append(_table(replace(block, title=caption, notes=[*block.notes, *pending])))
                pending = []
            case _:
                parts.append(_prose(block))
    return "\n\n".join([*parts, *(_prose(Paragraph(text)) for text in pending)]) + "\n"


def escaped(text: str) -> str:
    """Any text, on one line, with nothing in it that LaTeX would obey."""

    def one(char: str) -> str:
        name = codepoint2name.get(ord(char), "")
        return f"$\\{name}$" if name in _COMMANDS else _ESCAPES.get(char, char)

    return "".join(map(one, " ".join(text.split())))


def symbol_latex(name: str, date: str = "", *, whole: bool = False) -> str:
    """`X_f` and `h1` have subscripts, `lambda` is a Greek letter, and a longer name is one word.

    A `date` is one more subscript. It is the next where the name ends in a prime. A name can be kept `whole`.
    """
    stem, *indices = [part for part in re.split(r"[_.]", name.removesuffix("'")) if part] or [name]
    if (numbered := re.fullmatch(r"(\D+)([0-9]+)", stem)) and (len(numbered[1]) == 1 or greek_letter(numbered[1])):
        stem, indices = numbered[1], [numbered[2], *indices]
    if whole:
        stem, indices = name.removesuffix("'"), []

    def word(text: str) -> str:
        letter = codepoint2name.get(ord(text)) if len(text) == 1 else text if greek_letter(text) else None
        if letter in _COMMANDS:
            return f"\\{letter}"
        if text.isascii():
            return text if len(text) == 1 or text.isdigit() else rf"\mathit{{{escaped(text)}}}"
        return rf"\textit{{{escaped(text)}}}"

    primed = name.endswith("'")
    below = [*map(word, indices), *([date + "+1" * primed] if date else [])]
    return word(stem) + "'" * (primed and not date) + (f"_{{{','.join(below)}}}" if below else "")


def _prose(block: Paragraph | Glossary | Equations) -> str:
    if isinstance(block, Paragraph):
        return rf"\noindent {escaped(str(block.text))}\par"
    title = [rf"\paragraph{{{escaped(block.title)}}}"] if block.title else []
    if isinstance(block, Equations):
        lines = " \\\\\n".join(line for _, line in block.lines)
        return "\n".join(
            [*title, r"\begingroup\allowdisplaybreaks", r"\begin{align*}", lines, r"\end{align*}\endgroup"]
        )
    items = [rf"\item[{{{_text(name)}}}] {escaped(text)}" for name, text in block.items]
    return "\n".join([*title, r"\begin{description}", *items, r"\end{description}"])


def _table(table: Table) -> str:
    """Columns that do not fit go to further tables, and meanings that do not fit to a list below."""
    rows = table.lines
    widths = [max(map(_length, column)) + _PADDING for column in zip(*(row.cells for row in rows), strict=True)]
    unit = _narrowest([row.unit for row in rows])
    room = _WIDTH - max(_length(row.key) for row in rows) - _PADDING - (unit and unit + _PADDING)
    spare, longest = room - sum(widths) - _PADDING, max(len(row.note) for row in rows)
    beside = min(spare, longest + _PADDING) if longest and spare >= _narrowest([row.note for row in rows]) else 0
    legend = [*table.legend, *((row.key, row.note) for row in rows if row.note and not beside)]
    below = ["; ".join(f"{_text(name)}: {escaped(text)}" for name, text in legend) + "."] if legend else []
    below += [escaped(str(note)) for note in table.notes]
    parts = [_longtable(table, run, unit, beside) for run in split_columns(widths, room)]
    notes = [rf"\noindent {note}\par" for note in below]
    return "\n".join(
        [r"\begingroup\small\setlength{\tabcolsep}{4pt}\setlength{\LTpost}{4pt}", *parts, *notes, r"\endgroup"]
    )


def _longtable(table: Table, run: range, unit_width: int, note_width: int) -> str:
    """A width, in digits, of 0 leaves the column out."""
    words = {kind: width for kind, width in (("unit", unit_width), ("note", note_width)) if width}
    wrapped = [kind for kind, width in words.items() if any(len(getattr(row, kind)) > width for row in table.rows)]
    count = 1 + len(run) + len(words)

    def line(row: Row) -> str:
        if not row.cells:
            return rf"\addlinespace\multicolumn{{{count}}}{{l}}{{\emph{{{escaped(row.key)}}}}} \\*"
        key = r"\quad " * row.key.startswith(" ") + _text(row.key)
        cells = [key, *(_text(row.cells[i]) for i in run)]
        cells += [r"\raggedright " * (kind in wrapped) + escaped(getattr(row, kind)) for kind in words]
        return " & ".join(cells) + (r" \tabularnewline" if wrapped else r" \\")

    columns = "l" + "r" * len(run) + "".join(f"p{{{w / 2:g}em}}" if k in wrapped else "l" for k, w in words.items())
    head = [r"\toprule", *([line(Row(table.head[0], table.head[1:], "unit")), r"\midrule"] if table.head else [])]
    begin = rf"\begin{{longtable}}{{{columns}}}"
    if table.title and run.start == 0:
        start = [begin, rf"\caption{{{escaped(table.title)}}} \\", *head, r"\endfirsthead"]
    else:
        # Every longtable steps the counter, even one without a caption.
        start = [r"\addtocounter{table}{-1}", begin]
    return "\n".join([*start, *head, r"\endhead", *map(line, table.rows), r"\bottomrule", r"\end{longtable}"])


def _narrowest(texts: Sequence[str]) -> int:
    """The width of a column that wraps these texts. A word cannot be broken, and letters are wider than digits."""
    word = max((len(word) for text in texts for word in text.split()), default=0)
    return min(max(map(len, texts)), max(_NARROWEST_NOTE, word * 4 // 3))


def _length(text: str) -> int:
    return (
        len(text.strip()) - text.count(",") // 2 + 2 * text.startswith(" ") + 3 * bool(re.search(r"\de[-+]?\d", text))
    )


def _text(text: str) -> str:
    if isinstance(text, Name):
        return f"${symbol_latex(text)}$"
    if found := re.fullmatch(r"(-?[\d.]+)e([-+]?\d+)", text):
        return rf"${found[1]}\times10^{{{int(found[2])}}}$"
    # A star after the \\ of the row above would be read as part of that command.
    return re.sub(r"(^| )-(?=\d)", r"\1$-$", escaped(text)).replace("*", "{*}")
