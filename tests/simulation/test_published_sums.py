import pytest

from benchmarks.figures import PAGE, Sum, sums, write_section


@pytest.mark.parametrize("each", list(sums()), ids=lambda each: f"{each.source}: {each.case}")
def test_a_published_sum_is_reproduced_to_its_last_digit(each):
    assert each.matches, each


def test_a_sum_that_is_off_in_the_last_digit_does_not_match():
    assert not Sum("", "", "5.57 mA", 5.58).matches


def test_a_generated_section_is_replaced_and_the_rest_kept(tmp_path):
    (page := tmp_path / "page.md").write_text("a\n<!-- t -->\nold\n<!-- /t -->\nb\n")
    write_section(page, "t", ["new"])
    assert page.read_text() == "a\n<!-- t -->\nnew\n<!-- /t -->\nb\n"


@pytest.mark.parametrize("name", ["experiments", "lfp-solar", "nmc-ebike"])
def test_the_evidence_page_has_a_place_for_each_generated_table(tmp_path, name):
    (page := tmp_path / "page.md").write_bytes(PAGE.read_bytes())
    write_section(page, name, ["new"])
    assert f"<!-- {name} -->\nnew\n<!-- /{name} -->" in page.read_text(encoding="utf-8")
