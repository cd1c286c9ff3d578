"""The former home of the text renderer."""

from harvestopt.output.blocks import Row, described
from harvestopt.output.text import GAP, WIDTH, glossary, legend, page, paragraph, table

__all__ = ["GAP", "WIDTH", "Row", "described", "glossary", "legend", "page", "paragraph", "table"]
