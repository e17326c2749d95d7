"""`hadmm-pp grids`."""

import typer


def grids() -> None:
    """List the benchmark grids that can be named in place of a file."""
    from hadmm_pp.io.catalogue import catalogue

    table = catalogue()
    width = max(map(len, table.index))
    for name, description in table.description.items():
        typer.echo(f"{name:<{width}}  {description}")
