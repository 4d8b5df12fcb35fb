import re
from pathlib import Path

import msgspec
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.check import check
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import PlannedRun, load_plans

ROOT = Path(__file__).parents[3]
REGIONS = "[regions]\n" + "".join(
    f"{name} = {{ centre_mm = [0, 0, 0], radius_mm = 9 }}\n" for name in ("left_hand", "right_hand")
)


def load(folder, text, encoding="utf-8"):
    (folder / "motor.toml").write_text(REGIONS)
    (folder / "plan.toml").write_text(text, encoding)
    return load_plans([folder / "plan.toml"], {"rest": Setup("rest")})[0]


def test_the_manuals_plan_loads_as_windows_saves_it_and_each_setting_is_described(tmp_path):
    page = (ROOT / "docs/guides/visit.md").read_text("utf-8")
    example = re.search(r"```toml plan.toml\n(.*?)```", page, re.S)[1]
    motor, rest = load(tmp_path, example.replace("\n", "\r\n"), "utf-16").runs
    assert (motor.expect, rest.usable_minutes) == (["left_hand", "right_hand"], 8)
    assert all(f"| `{field.name}` |" in page for field in msgspec.structs.fields(PlannedRun))


def test_a_protocol_can_come_twice(tmp_path):
    plan = load(tmp_path, '[[Runs]]\nProtocol = "motor"\n' * 2)
    assert [run.name for run in plan.runs] == ["motor", "motor 2"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "'runs' is missing"),
        ('[[runs]]\nprotocol = "rest"\n[[runs]]\nprotocol = "moto"', "line 4.*no protocol file"),
        ('[[runs]]\nprotocol = "motor"\nexpect = "left_hnd"', "line 3.*did you mean 'left_hand'"),
        ('[[runs]]\nprotocol = "rest"\nusable_minutes = 0', "line 3"),
        ('[[runs]]\nprotocol = "rest"\nname = "a"\n' * 2, "line 6.*two runs are named"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_check_describes_a_plan(capsys):
    check(ROOT / "deploy/plan.toml")
    told = capsys.readouterr().out
    assert "1. motor (5.3 min)" in told and "done when 10 minutes are usable" in told
