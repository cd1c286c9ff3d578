"""Users' IPOPT options. They go through an options file, so that IPOPT's own parser reads them on every route."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from harvestopt.errors import InputError
from harvestopt.io.decoding import decode

FILE = "option_file_name"


class RefusedError(Exception):
    """IPOPT has refused its options."""


def as_texts(options: Mapping[str, Any]) -> dict[str, str]:
    """The `options` with each value as IPOPT reads it. If they name an options file, its options fill in the rest."""
    texts = {}
    for name, value in options.items():
        if isinstance(value, bool | np.bool_):
            value = "yes" if value else "no"
        text = str(value)
        if isinstance(value, Real):
            text = repr(float(value)).removesuffix(".0")
        if not re.fullmatch(r"[\w.]+", str(name)) or re.search(r'["\n\r]', text) or not (text or name == FILE):
            raise InputError(f"{name}={text!r} is no IPOPT option. Give a name and one value, as in max_iter=500.")
        texts[str(name).lower()] = text
    if file := texts.pop(FILE, ""):
        return _read(file) | texts
    return texts


def _read(file: str) -> dict[str, str]:
    try:
        content = decode(Path(file).read_bytes())
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read the IPOPT options file {file}: {error}. Check {FILE}.") from None
    words = [word.strip('"') for word in re.findall(r'#.*|"[^"\n]*"|\S+', content) if not word.startswith("#")]
    if len(words) % 2:
        raise InputError(f"{file}: an IPOPT option lacks its value. Write a name and a value on each line.")
    return {name.lower(): text for name, text in zip(words[::2], words[1::2], strict=True)}


@contextmanager
def options_file(texts: Mapping[str, str]) -> Iterator[str]:
    """The name of a file with these options. An empty name keeps IPOPT from reading a stray ipopt.opt."""
    if not texts:
        yield ""
        return
    with TemporaryDirectory(prefix="harvestopt-") as folder:
        file = Path(folder, "ipopt.opt")
        file.write_text("".join(f'{name} "{text}"\n' for name, text in texts.items()), encoding="utf-8")
        yield str(file)


def refusal(texts: Mapping[str, str], said: str) -> InputError:
    """The error for refused options, from what IPOPT has `said`."""
    named = [name for name in texts if re.search(rf'Option:? "?{re.escape(name)}\b', said, re.IGNORECASE)]
    listed = ", ".join(f"{name}={texts[name]}" for name in named or texts)
    if "not a valid option" in said:
        cause = "it has no option of that name"
    elif "Integer value expected" in said:
        cause = "the value must be a whole number"
    elif "Double value expected" in said:
        cause = "the value must be a number"
    elif limits := re.search(r"^ *(\S+ <=?) +\(.*\) +(<=? +\S+)", said, re.MULTILINE):
        cause = f"it needs {limits[1]} value {limits[2]}"
    elif choices := re.findall(r"^\t(\S+)", said.partition("Valid Settings:")[2], re.MULTILINE):
        cause = f"the value must be one of {', '.join(choices)}"
    else:
        cause = "this build of it lacks what is asked for, or cannot open a file that is named"
    return InputError(
        f"IPOPT refuses the option {listed}: {cause}. "
        "Its options are listed at https://coin-or.github.io/Ipopt/OPTIONS.html."
    )
