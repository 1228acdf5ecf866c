"""Follow docs/study-tutorial.md, on the coarsest mesh and with few samples."""

import ast
import json
import re
import subprocess
from pathlib import Path

import pytest
from commands import ENVIRONMENT
from pages import code_blocks

ROOT = Path(__file__).parents[2]
SHORTER = {"levels=2": "levels=1", "--out review": "--out review --samples 64 --rtol 0.1 --atol 0.15"}


@pytest.mark.thorough
def test_the_page_leads_to_its_conclusions(tmp_path):
    page, printed = (ROOT / "docs/study-tutorial.md").read_text("utf-8"), ""
    for old, new in SHORTER.items():
        page = page.replace(old, new)
    for language, text in code_blocks(page):
        if language == "python":
            (tmp_path / text.split()[1]).write_text(text, "utf-8")
        elif language == "py":
            assert text.strip() in (ROOT / "forms/pit.py").read_text("utf-8")
        else:
            options = {"cwd": tmp_path, "env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "timeout": 300}
            printed = subprocess.check_output(["bash", "-ec", text], text=True, **options)
    figures = json.loads((tmp_path / "review/study.json").read_text())
    shares = {name: entry["total"] for name, entry in figures["sensitivities"]["peak"].items()}
    assert shares["river"] < 0.15 < 0.3 < min(shares["rain"], shares["conductivity"])
    assert 0.9 < figures["probabilities"]["peak"]["value"] < 0.98
    assert 0.01 < float(re.search(r"probability of (\S+)", printed)[1]) < 0.06
    assert set(ast.literal_eval(printed.splitlines()[-1])) == set(shares)
    assert len(list((tmp_path / "bad_month").glob("*.pvd"))) == 1
