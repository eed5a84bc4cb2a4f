import json
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "page", [x if x == "README.md" else pytest.param(x, marks=pytest.mark.long) for x in EXAMPLES]
)
def test_the_examples_run_and_print_no_nan(page, as_a_new_user, capsys):
    namespace = {"__name__": "example"}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    printed = capsys.readouterr().out
    # That page shows how missing counts are read.
    assert bool(re.search(r"\bnan\b", printed)) == (page == "formats.md")


def test_the_notebook_runs_and_its_two_gradients_agree(as_a_new_user):
    notebook = json.loads((ROOT / "notebooks" / "batches.ipynb").read_text("utf-8"))
    namespace = {"__name__": "notebook"}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    slopes = namespace["slopes"]
    # Four standard errors: a false alarm once in 8,000 keys.
    assert (abs(slopes["from paths"] - slopes["exact"]) < 4 * slopes["standard error"]).all()
    assert (slopes["standard error"] < 0.05 * abs(slopes["exact"])).all()
    assert len(namespace["timings"]) == 2
