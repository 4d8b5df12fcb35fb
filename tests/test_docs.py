"""The manual agrees with the product."""

import re
from pathlib import Path

import msgspec
import pytest
from typer.main import get_command

from boldstream.service.cli.app import app
from boldstream.service.inputs.settings import Section
from boldstream.service.protocols import schema
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.rules.rule import DEFAULTS, Rule
from boldstream.service.server.config import Config, Source, load_config
from boldstream.streaming import Quality

ROOT = Path(__file__).parents[1]
_FILES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {path: path.read_text("utf-8") for path in _FILES}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_examples_load(page, tmp_path):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / name).resolve() if name else page
        assert target.exists(), name
        titles = re.findall(r"^#+ (.*)", PAGES[target], re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    for example in re.findall(r"```toml\n(.*?)```", PAGES[page], re.S):
        (tmp_path / "example.toml").write_text(example)
        (load_config if "[[sources]]" in example else load_setup)(tmp_path / "example.toml")


def test_every_setting_figure_and_rule_is_described():
    sections = [k for k in vars(schema).values() if isinstance(k, type) and issubclass(k, Section)]
    kinds = [*sections, Config, Source, Rule, Quality]
    names = {field.name for kind in kinds for field in msgspec.structs.fields(kind)} | {*DEFAULTS}
    code = " ".join(re.findall(r"`([^`\n]+)`", "\n".join(PAGES.values())))
    assert not names - set(re.findall(r"\w+", code))


def test_every_command_is_listed():
    table = PAGES[ROOT / "docs/reference/service.md"]
    assert not set(get_command(app).commands) - set(re.findall(r"`(\w+)[^`\n]*`", table))


def test_the_index_leads_to_every_page():
    index = ROOT / "docs/README.md"
    linked = {index.parent / name for name in re.findall(r"\]\(([^)#]+)", PAGES[index])}
    assert not {page for page in PAGES if page.is_relative_to(index.parent)} - linked - {index}


def test_pages_that_the_code_names_exist():
    folders = ("algorithms", "streaming", "service", "benchmarks", "deploy", "examples")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    named = {
        (str(path.relative_to(ROOT)), page.decode())
        for path in files
        if "__pycache__" not in path.parts
        for page in re.findall(rb"docs/[\w/-]+\.md", path.read_bytes())
    }
    assert named
    assert not [(file, page) for file, page in named if not (ROOT / page).is_file()]


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`([\w./-]+(?:\.py|/))`", PAGES[ROOT / page])
    assert named
    assert not [path for path in named if not (ROOT / path).exists()]


def test_the_architecture_page_names_every_file_that_starts_a_thread():
    threads = PAGES[ROOT / "docs/architecture.md"].split("## Threads")[1].split("\n## ")[0]
    starters = [
        str(path.relative_to(ROOT))
        for folder in ("streaming", "service")
        for path in (ROOT / folder).rglob("*.py")
        if re.search(r"\b(Thread|ThreadPoolExecutor)\(", path.read_text("utf-8"))
    ]
    assert starters
    assert not [path for path in starters if f"`{path}`" not in threads]
