"""Results as people and programs read them. Start with `result.py`.

A result says what it holds, as the blocks of `blocks.py`, as rows and as a document. Each renderer knows one format,
and no result.
"""
