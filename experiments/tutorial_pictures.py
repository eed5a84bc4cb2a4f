"""Draw the tutorials' pictures from their own code: python experiments/tutorial_pictures.py"""

import contextlib
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot

from jaxpop.report.canvas import house_style

DOCS = Path(__file__).resolve().parents[1] / "docs"

for page in sorted(DOCS.glob("tutorial-*.md")):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), house_style():
        exec("\n".join(blocks), {})
        for number in pyplot.get_fignums():
            figure = pyplot.figure(number)
            figure.set_size_inches(6.5, 3.2)
            figure.savefig(DOCS / "images" / f"{page.stem}-{number}.png", dpi=100)
    pyplot.close("all")
