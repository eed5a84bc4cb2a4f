"""`jaxpop demo`"""

from pathlib import Path

import typer

from jaxpop.cli.fit import show
from jaxpop.cli.options import AsJson, Out, Overwrite


def demo(
    ctx: typer.Context,
    *,
    out: Out = Path("jaxpop-demo"),
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Fit a simulated example and write its report.

    The folder also gets the example's sheet, to copy the layout from.
    """
    from jaxpop.workflow.example import fit_example

    assert out is not None
    show(ctx, fit_example(out, overwrite=overwrite), out, as_json=as_json)
