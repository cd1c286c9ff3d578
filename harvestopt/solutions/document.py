"""A solution's JSON document: what the command line prints, and what is saved."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from harvestopt.optimization.record import Series, SolutionRecord
from harvestopt.output.document import json_text, strict

FORMAT = "harvestopt.result"
FORMAT_VERSION = 1


__all__ = ["json_text", "strict"]


def to_document(result: SolutionRecord, version: str) -> dict[str, Any]:
    """`version` is that of the package that computed the result."""

    def by_name(series: Series) -> Mapping[str, Any]:
        return {name: rows[0] for name, rows in series.items()} if result.kind == "steady" else series

    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": version,
        "kind": result.kind,
        "model": result.model,
        "regime": result.regime,
        "status": "optimal",
        "objective": float(result.objective),
        "present_value": result.present_value,
        "unit": result.unit,
        "values": by_name(result.values),
        "shadow_prices": by_name(result.prices),
        "shadow_price_ranges": by_name(result.ranges),
        "final_stocks": result.final_stocks,
        "final_prices": result.final_prices,
        "final_price_ranges": result.final_ranges,
        "other_optima": [
            {
                "objective": other.objective,
                "present_value": other.present_value,
                "values": by_name(other.values),
            }
            for other in result.others
        ],
        "starts": result.search.starts,
        "search": asdict(result.search),
        "certificate": result.certificate and asdict(result.certificate),
        "entries": {name: asdict(entry) for name, entry in result.entries.items()},
        "inputs": result.inputs,
    }
