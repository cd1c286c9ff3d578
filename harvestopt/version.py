__version__ = "0.1.0"


def document_head(kind: str, format_version: int = 1) -> dict[str, object]:
    """The keys with which a JSON document starts."""
    return {"format": f"harvestopt.{kind}", "format_version": format_version, "package_version": __version__}
