"""The manual agrees with the product."""

import re
from pathlib import Path

import msgspec
import pytest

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
