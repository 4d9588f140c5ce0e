from bmsd.battery.limit_reasons import LimitReason
from bmsd.report.wording import LIMIT_REASONS
from tests.support import ROOT


def test_every_reason_has_its_words_and_its_line_in_the_manual():
    manual = (ROOT / "docs/monitoring/limits.md").read_text()
    assert set(LIMIT_REASONS) == set(LimitReason)
    assert [reason for reason in LimitReason if f"`{reason}`" not in manual] == []
