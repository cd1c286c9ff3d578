"""The app: a local page that leads from a spreadsheet to a quota. It uses only the public API.

    the user's choices ─► reading ─► a mapping ─► the worker's fit and advice ─► the page
    choices.py            reading.py              jobs.py                        page.py

A `Work` holds one area's choices, saves each change at once, and computes what the change has outdated. Every tab that
shows the work is then drawn again. Start with `work.py`.
"""
