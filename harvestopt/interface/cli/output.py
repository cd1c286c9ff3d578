"""Where a command's result goes, and in which format."""

import functools
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import click

from harvestopt.errors import InputError
from harvestopt.files import check_target, meant_for, write_text
from harvestopt.interface.cli.options import Command, Decorator, stacked
from harvestopt.interface.cli.progress import status_line
from harvestopt.io.output.notation import spelled

if TYPE_CHECKING:
    from harvestopt.io.output.result import Result


@dataclass(frozen=True)
class Output:
    """What --format, --output, --force and --plot ask for."""

    format: str
    file: Path | None
    force: bool
    plot: Path | None

    def show(self, result: "Result") -> None:
        """Write a result, tell its warnings, and draw it. A long table would push earlier warnings out of sight."""
        try:
            self.write(result)
        finally:
            tell_warnings(result)
        self.draw(result)

    def show_verdict(self, result: "Result") -> None:
        """Show a result that is true or false, and exit with 1 if it is false."""
        self.show(result)
        if not result:
            raise click.exceptions.Exit(1)

    def write(self, result: "Result") -> None:
        """Write a result to its file, or else to standard output."""
        encoding = "utf-8" if self.file else _encoding(sys.stdout)
        with meant_for(self.file):
            content = result.render(self.format, terminal=True, encoding=encoding)
        if isinstance(content, str):
            content = content.removesuffix("\n") + "\n"
        if self.file:
            write_text(self.file, content, overwrite=self.force)
        else:
            say(content, self.format)

    def draw(self, result: "Result") -> None:
        """Write a result's figure, if one was asked for."""
        if self.plot:
            write_text(self.plot, result.render(self.plot.suffix[1:].lower()), overwrite=self.force)


def outputs(*, has_plot: bool = True, has_page: bool = False, resumable: bool = False) -> Decorator:
    """Give a command --format, --output and --force, as one argument `output`.

    Parameters
    ----------
    has_plot : bool
        Whether the result has a figure, so that the command also takes --plot.
    has_page : bool
        Whether the result can also be written as an HTML page.
    resumable : bool
        Whether the command can go on with a file that exists.
    """
    formats = ["table", "json", "csv", "xlsx", "latex"]
    suffixes = {".json": "json", ".csv": "csv", ".tex": "latex", ".xlsx": "xlsx"}
    if has_page:
        formats.append("html")
        suffixes |= {".html": "html", ".htm": "html"}
    usual = "The default follows the suffix of --output, and is otherwise table."
    options = [
        click.option("--format", "form", type=click.Choice(formats, case_sensitive=False), help=usual),
        click.option("--output", "file", type=Path, metavar="FILE", help="Write the result to this file."),
        click.option("--force", is_flag=True, help="Replace a file that exists."),
    ]
    if has_plot:
        options.append(
            click.option("--plot", type=Path, metavar="FILE", help="Also draw the result, as .png, .svg or .pdf.")
        )

    def gather(command: Command) -> Command:
        @functools.wraps(command)
        def run(form: str | None, file: Path | None, force: bool, plot: Path | None = None, **arguments: Any) -> None:
            if file == Path("-"):
                file = None
            if file:
                form = form or suffixes.get(file.suffix.lower())
                check_target(file, overwrite=force or (resumable and form != "xlsx"))
            elif form == "xlsx" and sys.stdout.isatty():
                raise InputError("A workbook cannot be shown on a terminal. Add --output FILE.xlsx.")
            if plot:
                _check_plot(plot, file, force)
            if form == "html":
                form = "report"  # To a result, "html" means the tables alone.
            command(output=Output(form or "table", file, force, plot), **arguments)

        return run

    return stacked(*options, gather)


output_options = outputs(has_plot=False)


def _check_plot(plot: Path, file: Path | None, force: bool) -> None:
    """Refuse a figure's file before anything is solved."""
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {plot}: the suffix picks the format. End the name in .png, .svg or .pdf.")
    if file and os.path.realpath(file) == os.path.realpath(plot):
        raise InputError(f"--plot and --output both name {plot}. Give each a file of its own.")
    check_target(plot, overwrite=force)


def say(text: str | bytes, form: str = "table") -> None:
    """Write a result to standard output. A table takes the console's encoding, and any other `form` UTF-8."""
    status_line.wipe()
    try:
        if isinstance(text, bytes):
            sys.stdout.buffer.write(text)
        elif form != "table" and hasattr(sys.stdout, "buffer"):
            sys.stdout.flush()
            sys.stdout.buffer.write(text.encode("utf-8", "replace"))
        else:
            sys.stdout.write(spelled(text, _encoding(sys.stdout)))
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write to standard output: {error.strerror}. Try --output.") from error


def tell(line: str) -> None:
    """Write a warning or an error to standard error."""
    status_line.wipe()
    print(spelled(line, _encoding(sys.stderr)), file=sys.stderr, flush=True)


def tell_warnings(result: "Result") -> None:
    """Write a result's warnings to standard error, with flags in their advice."""
    for line in result.render("warnings", terminal=True).splitlines():
        tell(line)


def _encoding(stream: TextIO) -> str:
    return stream.encoding or "utf-8"
