"""Write a report to Word, with tables ruled as journals have them."""

import os
from collections.abc import Sequence
from typing import Any

from ..errors import ClipError, missing_extra
from .blocks import Lines, Table, one_line

try:
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt, RGBColor
except ImportError:
    raise missing_extra("python-docx", "word") from None

_WIDTH = 6.5  # inches between the margins


def write_word(title: str, blocks: Sequence[Table | Lines], path: str | os.PathLike[str]) -> None:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    for name, size in (("Normal", 11), ("Caption", 11)):
        font = document.styles[name].font
        font.name, font.size, font.color.rgb = "Times New Roman", Pt(size), RGBColor(0, 0, 0)
    _add_caption(document, title)
    for block in blocks:
        if isinstance(block, Table):
            _add_table(document, block)
            continue
        for line in block.lines:
            paragraph = document.add_paragraph()
            paragraph.paragraph_format.space_before = Pt(2)
            paragraph.paragraph_format.space_after = Pt(6 * block.is_prose)
            for piece, is_symbol in block.runs(one_line(line)):
                run = paragraph.add_run(piece)
                run.italic, run.font.size = is_symbol, None if block.is_prose else Pt(9)
    try:
        document.save(path if hasattr(path, "write") else os.path.expanduser(path))
    except (OSError, TypeError) as error:
        raise ClipError(
            f"{path} cannot be written ({error}). Close it in Word, or choose another path."
        ) from None


def _add_caption(document: Any, text: str) -> None:
    layout = document.add_paragraph(one_line(text).removesuffix(":"), "Caption").paragraph_format
    layout.keep_with_next, layout.space_before, layout.space_after = True, Pt(10), Pt(4)


def _add_table(document: Any, table: Table) -> None:
    if table.caption:
        _add_caption(document, table.caption)
    else:
        document.add_paragraph().paragraph_format.space_after = Pt(0)  # or two tables would merge
    rows = [[one_line(text).strip() for text in row] for row in (table.header, *table.rows)]
    lengths = [0.25 + 0.07 * min(max(map(len, column)), 40) for column in zip(*rows, strict=True)]
    widths = [Inches(length * min(_WIDTH / sum(lengths), 1)) for length in lengths]
    made = document.add_table(0, len(widths))
    made.autofit = False
    for column, width in zip(made.columns, widths, strict=True):
        column.width = width
    for place, texts in enumerate(rows):
        row = made.add_row()
        if not place:  # it is repeated on each page
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        rules = ["top", "bottom"] if not place else ["bottom"] * (place == len(rows) - 1)
        for cell, text, side in zip(row.cells, texts, table.align, strict=True):
            (paragraph,) = cell.paragraphs
            paragraph.add_run(text).font.size = Pt(10 if sum(lengths) < _WIDTH else 9)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if side == "r" else None
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1)
            cell._tc.get_or_add_tcPr().append(borders := OxmlElement("w:tcBorders"))
            for rule in rules:
                borders.append(OxmlElement(f"w:{rule}", {qn("w:val"): "single", qn("w:sz"): "6"}))
