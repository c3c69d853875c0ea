"""The manual stays true: its links lead somewhere, its keys exist and its Python runs."""

import re
import tomllib

import pytest

from tests.app.benches import ROOT, lab
from tests.interface import MODULES, PACKAGES
from trtc_hw.app.bench import BenchSettings
from trtc_hw.app.validation import parse_settings

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)
    assert found
    return found


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", text_of(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_index_lists_every_page():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"
    index = text_of("docs/index.md")
    assert [page.name for page in PAGES if f"{page.name})" not in index] == ["index.md"]


def test_the_api_reference_has_every_public_module():
    pages = "".join(map(text_of, (ROOT / "docs" / "api").glob("*.rst")))
    assert {*PACKAGES, *MODULES} - set(re.findall(r"automodule:: trtc_hw(.*)", pages)) == set()


def test_every_key_of_the_bench_file_is_documented():
    smallest = tomllib.loads(blocks("docs/bench-file.md", "toml")[0])
    schema = parse_settings(BenchSettings, smallest, "the page").model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    manual = text_of("docs/bench-file.md") + text_of("docs/surfaces.md")
    assert [key for key in keys if not re.search(rf"[`.\[\n]{key}[` \]]", manual)] == []


def carries_most_of_the_ideal(ideal, delivered, *_):
    return 0.75 * ideal < delivered < 1.05 * ideal


# What the numbers that a page's blocks print must satisfy, where the page promises something.
CLAIMS = {
    "README.md": carries_most_of_the_ideal,
    "python.md": carries_most_of_the_ideal,
    "how-it-works.md": lambda peak, first, second: (peak, first - second) == (0.64, 45),
    "scanning.md": lambda *printed: 12 < printed[-1] == printed[-2] < 18,
    "steering.md": lambda *printed: (
        printed[-3] > 20 and printed[-2:] == (pytest.approx(40, abs=3), pytest.approx(64))
    ),
}
# These need a firmware or a server of their own, so tests/app/test_own_devices.py and
# tests/app/live run their blocks.
RUN_ELSEWHERE = "guide-device.md", "live.md"
SCRIPTS = [p for p in PAGES if "```python" in text_of(p) and p.name not in RUN_ELSEWHERE]


@pytest.mark.parametrize("page", SCRIPTS, ids=lambda page: page.name)
def test_every_python_block_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with lab(tmp_path) as bench:
        for block in blocks(page, "python"):
            # A block that names a real device gets a simulated one.
            block = re.sub(r'"COM\d+"', repr(bench.served.surface_port), block)
            block = re.sub(r'"TCPIP::[^"]*"', repr(bench.served.vna_resource), block)
            assert "http://" not in block, "this block needs a server, and so a test of its own"
            exec(compile(block, page.name, "exec"), {})
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b", printed)
    if page.name in CLAIMS:
        assert CLAIMS[page.name](*map(float, re.findall(r"(?<!\S)-?[\d.]+(?!\S)", printed)))
