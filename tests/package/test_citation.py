"""The citation file describes this release."""

import re
from pathlib import Path

import jaxcure as jc

ROOT = Path(__file__).resolve().parents[2]


def test_the_citation_has_the_packages_version_and_the_licences_holder():
    citation = (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.findall(r"^version: (.+)", citation, re.MULTILINE) == [jc.__version__]
    (holder,) = re.findall(r"Copyright \(c\) [\d-]+ (.+)", (ROOT / "LICENSE").read_text("utf-8"))
    assert f"  - name: {holder}\n" in citation
