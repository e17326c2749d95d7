"""The manual covers the product."""

import re
from pathlib import Path

import hadmm_pp as hp

ROOT = Path(__file__).parents[2]


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r":: hadmm_pp\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert set(hp.__all__) <= set(listed)


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\]\(docs/([\w/]+\.md)", (ROOT / "README.md").read_text("utf-8"))
    pages = [*(ROOT / "docs").glob("*.md"), *(ROOT / "docs/reference").glob("*.md")]
    assert {ROOT / "docs" / name for name in (*linked, "index.md")} == set(pages)
