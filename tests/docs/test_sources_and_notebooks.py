import json
import re
from pathlib import Path

import pytest

from spatialbayes.outputs.descriptions import SOURCES

ROOT = Path(__file__).parents[2]


def test_each_key_names_its_entrys_first_author_and_year():
    for key, entry in SOURCES.items():
        year = re.search(r"\d{4}$", key)
        assert entry.startswith(key.split()[0]) and (not year or f"({year[0]})" in entry)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_asks_answers_and_ran_without_errors_or_warnings(path):
    cells = json.loads(path.read_text())["cells"]
    text = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown"]
    assert text[0].splitlines()[0].endswith("?")
    assert "## Answer" in text[-1] and "What would change it" in text[-1]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    for output in (output for cell in code for output in cell["outputs"]):
        # A warning would also print a path of the machine that ran it.
        assert output["output_type"] != "error" and output.get("name") != "stderr"
