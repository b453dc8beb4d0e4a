"""Jobs past the limits of docs/limits.md are refused before they take the memory."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

REMEDIES = {
    "table": "200 MB.*pass the DataFrame",
    "raster": "3,600,000,000 cells.*chunks=",
    "lazy grid": "2,500,000,000 cells.*larger cells",
    "diagonal cells": "900,000,000 cells.*sb.data.points",
    "stray cell": "stray coordinate.*sb.data.points",
    "coarsen": "smaller factor",
    "poly": r"s\(x\)",
    "spline": r"s\(x\)",
    "knots": "at most k=40",
    "categories": "50,000 of them.*groups=",
    "crossed": "5,000 terms.*':'",
    "entries": "250,000,000 entries.*fewer terms",
    "kriging": "6,000.*neighbours='auto'",
    "cokriging": "6,000.*neighbours='auto'",
    "latent": "600.*neighbours='auto'",
    "neighbours": "limited to 200",
    "responses": "2 to 5",
    "draws": "fewer draws",
    "transitions": "2,000,000.*stride=",
    "classes": "20 classes.*Merge",
    "types": "10 types.*Bin",
    "quadrature": "limit of",
}


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA covers mapped memory on Linux")
def test_each_refusal_names_the_way_round_within_a_memory_cap(tmp_path):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("oversized.py"), tmp_path],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stderr
    raised = json.loads(done.stdout)
    assert "MemoryError" in raised.pop("the cap itself")
    wrong = {
        name: raised.get(name)
        for name, remedy in REMEDIES.items()
        if not re.match(f"DataError: .*{remedy}", raised.get(name, ""))
    }
    assert not wrong, json.dumps(wrong, indent=1)
