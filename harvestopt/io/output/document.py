"""Documents as strict JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def json_text(data: Any) -> str:
    """The text of a JSON file that holds the `data`."""
    return json.dumps(strict(data), indent=2, allow_nan=False) + "\n"


def strict(data: Any) -> Any:
    """A copy in JSON's own types, with None for NaN and for infinities. A dataclass becomes its fields by name."""
    if is_dataclass(data):
        data = {field.name: getattr(data, field.name) for field in fields(data)}
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None
    return data
