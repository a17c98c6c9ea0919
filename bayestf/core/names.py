"""Names that PyMC and netCDF take as they are."""


def variable_name(name: str) -> str:
    """netCDF takes a slash for a folder, and PyMC a double colon for a nested model."""
    return name.replace("/", "÷").replace("::", ":")
