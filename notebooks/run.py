"""Run the notebooks, each in an empty folder, and fail on an error or a stray warning."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

CELL_SECONDS = 600


def run(path: Path, write: bool) -> str:
    """Execute one notebook, and return what went wrong, if anything."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Socket files in place of TCP ports, where the system has them.
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}} if os.name == "posix" else {})
        client = NotebookClient(
            notebook, config=config, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
        )
        try:
            # Without this name, a message that cites a line of a cell gives the path of a temporary file.
            client.execute(cwd=folder, env={**os.environ, "IPYKERNEL_CELL_NAME": "cell"})
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return str(error)
    # A Python warning names a file on this machine, so none may be saved.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    stray = "".join(output.text for output in outputs if output.get("name") == "stderr")
    if write and not stray:
        notebook.metadata.language_info = {"name": "python"}
        draft = path.with_suffix(".tmp")
        nbformat.write(notebook, draft)
        draft.replace(path)
    return stray


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all in this script's folder")
    parser.add_argument("--write", action="store_true", help="save the new outputs in the notebooks")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if not paths:
        parser.error("there is no notebook beside this script")
    for path in paths:
        if path.suffix != ".ipynb" or not path.is_file():
            parser.error(f"{path} is not a notebook file")
    failed = False
    for path in paths:
        start = time.perf_counter()
        trouble = run(path, arguments.write)
        print(f"{path.name:<28}{time.perf_counter() - start:5.0f} s  {'FAILED' if trouble else 'ok'}", flush=True)
        if trouble:
            print(trouble, file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
