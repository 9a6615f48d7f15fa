import tomllib
from pathlib import Path

import pytest

import sqpkit
from sqpkit.assembly.hooks import KINDS
from sqpkit.assembly.registry import FILE_HOOKS, registry
from sqpkit.cli import reference
from sqpkit.cli.entries import description


def test_the_component_reference_is_current(cli):
    page = Path(__file__).parents[2] / "docs" / "reference" / "components.md"
    current = cli("list --markdown").out == page.read_text(encoding="utf-8")
    assert current, "run: sqpkit list --markdown > docs/reference/components.md"


def test_everything_is_listed_and_described_at_80_columns(cli):
    assert set(reference.TITLES) == {*KINDS, *FILE_HOOKS}
    overview = cli("list").out
    for kind in reference.TITLES:
        page = cli(f"list {kind}").out
        for name in registry().table(kind):
            entry = description(kind, name)
            assert name in overview and f"  {name} " in page
            assert entry.summary and all(option.help for option in entry.options), name
            page += "" if kind in ("problems", "study") else cli(f"list {name} --kind {kind}").out
        assert max(map(len, (overview + page).splitlines())) <= 80


def test_an_entry_shows_its_options(cli):
    out = cli("list Averaged").out
    assert "window = 50  (a whole number >= 1)" in out
    assert "needs: oracle:hessian" in out


def test_a_kind_comes_before_a_component_of_that_name(cli):
    assert cli("list oracle").out == cli("list oracles").out == cli("list --kind oracle").out
    assert cli("list oracle --kind hessian").out.startswith("hessian oracle\n")


def test_a_set_shows_its_members(cli):
    assert "BT1 BT2 BT3" in cli("list cutest35").out


@pytest.mark.parametrize("name", list(registry().table("preset")))
def test_a_preset_is_printed_as_a_file_that_gives_it_again(name):
    variant = sqpkit.Variant(name)
    assert sqpkit.Variant(tomllib.loads(reference.variant_text(variant))) == variant


def test_a_plugins_text_is_not_markup(cli, mine):
    assert "multiple (from mine.py)" in " ".join(cli("list --plugin mine.py").out.split())
    assert "A [bold]multiple[/bold] of" in cli("list multiple --plugin mine.py").out


def test_a_clash_is_a_warning_and_the_rest_is_listed(cli):
    Path("clash.py").write_text(
        "from sqpkit.plugin import HessianStrategy\nclass Mine(HessianStrategy):\n    name = 'SR1'\n"
    )
    code, out, err = cli("list hessian --plugin clash.py")
    assert code == 0 and "averaged" in out
    assert err.startswith("Warning: ") and "clash.py" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sr2", "'sr1'"),
        ("hesian", "'hessian'"),
        ("sr1 --kind step", "unknown step"),
        ("sr1 --markdown", "whole"),
    ],
)
def test_bad_input(cli, line, words):
    code, _, err = cli(f"list {line}")
    assert code == 2 and words in err
