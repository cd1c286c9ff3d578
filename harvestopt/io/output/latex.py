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
_GREEK = {letter: "\\" + codepoint2name[ord(letter)] for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
"""The command for each Greek letter that LaTeX has one for."""
_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{letter: f"${command}$" for letter, command in _GREEK.items()},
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


def render(blocks: Sequence[Block], warnings: Sequence[tuple[str, str]] = ()) -> str:
    """The blocks as part of a document. The warnings go below the first table, so that they travel with its numbers."""
    packages = "booktabs,longtable"
    if any(isinstance(block, Equations) for block in blocks):
        packages += ",amsmath"
    parts = [rf"% Needs \usepackage{{{packages}}}"]
    subject = ""
    pending = [f"{label}: {text}" for label, text in warnings]
    for before, block, after in zip([None, *blocks], blocks, [*blocks[1:], None], strict=False):
        match block:
            case Heading():
                subject = block.subject
                # A heading that is followed by a table goes into its caption, unless that would lose the detail.
                if not isinstance(after, Table) or (after.title and block.detail):
                    parts.append(rf"\subsection*{{{escaped(block.text)}}}")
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
    return "".join(_ESCAPES.get(char, char) for char in " ".join(text.split()))


def symbol_latex(name: str, date: str = "", *, whole: bool = False) -> str:
    """A name as mathematics: `X_f` and `h1` have subscripts, `lambda` is a Greek letter, a longer name is one word.

    A `date`, such as t, is one more subscript, and a prime at the name's end then adds 1 to it. With `whole`, the
    name is not split into a stem and subscripts.
    """
    stem = name.removesuffix("'")
    indices: list[str] = []
    if not whole:
        stem, *indices = re.findall(r"[^_.]+", stem) or [name]
        numbered = re.fullmatch(r"(\D+)([0-9]+)", stem)
        if numbered and (len(numbered[1]) == 1 or greek_letter(numbered[1])):
            stem = numbered[1]
            indices.insert(0, numbered[2])
    latex = _word(stem)
    subscripts = list(map(_word, indices))
    if date:
        subscripts.append(f"{date}+1" if name.endswith("'") else date)
    elif name.endswith("'"):
        latex += "'"
    if subscripts:
        latex += f"_{{{','.join(subscripts)}}}"
    return latex


def _word(text: str) -> str:
    """A stem or a subscript as mathematics."""
    if command := _GREEK.get(greek_letter(text) or text):
        return command
    if not text.isascii():
        return rf"\textit{{{escaped(text)}}}"
    if len(text) == 1 or text.isdigit():
        return text
    return rf"\mathit{{{escaped(text)}}}"


def _prose(block: Paragraph | Glossary | Equations) -> str:
    if isinstance(block, Paragraph):
        return rf"{{\noindent\sloppy {escaped(str(block.text))}\par}}"
    lines = []
    if block.title:
        lines.append(rf"\paragraph{{{escaped(block.title)}}}")
    if isinstance(block, Equations):
        equations = " \\\\\n".join(line for _, line in block.lines)
        lines += [r"\begingroup\allowdisplaybreaks", r"\begin{align*}", equations, r"\end{align*}\endgroup"]
    else:
        items = [rf"\item[{{{_text(name)}}}] {escaped(text)}" for name, text in block.items]
        lines += [r"\begin{description}", *items, r"\end{description}"]
    return "\n".join(lines)


def _table(table: Table) -> str:
    """A table with its notes. Columns that do not fit go to further tables, and meanings to a list below."""
    rows = table.lines
    widths = [max(map(_length, column)) + _PADDING for column in zip(*(row.cells for row in rows), strict=True)]
    room = _WIDTH - max(_length(row.key) for row in rows) - _PADDING
    text_widths = {}
    if unit := _narrowest([row.unit for row in rows]):
        text_widths["unit"] = unit
        room -= unit + _PADDING
    spare = room - sum(widths) - _PADDING
    meanings = [row.note for row in rows]
    legend = list(table.legend)
    if 0 < _narrowest(meanings) <= spare:
        text_widths["note"] = min(spare, max(map(len, meanings)) + _PADDING)
    else:
        legend += [(row.key, row.note) for row in rows if row.note]
    notes = [escaped(str(note)) for note in table.notes]
    if legend:
        notes.insert(0, "; ".join(f"{_text(name)}: {escaped(text)}" for name, text in legend) + ".")
    return "\n".join(
        [
            r"\begingroup\small\setlength{\tabcolsep}{4pt}\setlength{\LTpost}{4pt}",
            *(_longtable(table, run, text_widths) for run in split_columns(widths, room)),
            *(rf"\noindent\sloppy {note}\par" for note in notes),
            r"\endgroup",
        ]
    )


def _longtable(table: Table, run: range, text_widths: dict[str, int]) -> str:
    """One `run` of a table's columns. `text_widths` has the digits for the rows' "unit" and "note", where shown."""
    columns = "l" + "r" * len(run)
    wrapped = {}
    for field, width in text_widths.items():
        if any(len(getattr(row, field)) > width for row in table.rows):
            wrapped[field] = r"\raggedright "
            columns += f"p{{{width / 2:g}em}}"
        else:
            columns += "l"
    # \raggedright redefines \\.
    ending = r" \tabularnewline" if wrapped else r" \\"

    def line(row: Row) -> str:
        if not row.cells:
            count = 1 + len(run) + len(text_widths)
            return rf"\addlinespace\multicolumn{{{count}}}{{l}}{{\emph{{{escaped(row.key)}}}}} \\*"
        cells = [_text(row.key), *(_text(row.cells[i]) for i in run)]
        cells += [wrapped.get(field, "") + escaped(getattr(row, field)) for field in text_widths]
        if row.key.startswith(" "):
            cells[0] = r"\quad " + cells[0]
        return " & ".join(cells) + ending

    head = [r"\toprule"]
    if table.head:
        head += [line(Row(table.head[0], table.head[1:], "unit")), r"\midrule"]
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
    """A cell's width in digits. A comma is narrow, while an indent and a power of ten take more room."""
    length = len(text.strip()) - text.count(",") // 2
    if text.startswith(" "):
        length += 2
    if re.search(r"\de[-+]?\d", text):
        length += 3
    return length


def _text(text: str) -> str:
    """A cell as LaTeX, with names, powers of ten and minus signs set as mathematics."""
    if isinstance(text, Name):
        return f"${symbol_latex(text)}$"
    if found := re.fullmatch(r"(-?[\d.]+)e([-+]?\d+)", text):
        return rf"${found[1]}\times10^{{{int(found[2])}}}$"
    # A star after the \\ of the row above would be read as part of that command.
    return re.sub(r"(^| )-(?=\d)", r"\1$-$", escaped(text)).replace("*", "{*}")
