import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner

from bmsd.cli import main
from bmsd.daemon.store.database import FILE_NAME, Database
from tests.daemon.lived import minute, zero_page
from tests.support import write_config


@pytest.fixture
def backup(tmp_path):
    config = write_config(tmp_path, 1883)
    (tmp_path / "state").mkdir()
    return lambda output, *more: CliRunner().invoke(
        main, ["backup", "-c", str(config), "-o", str(output), *more]
    )


@pytest.mark.parametrize("piped", [False, True])
def test_it_holds_what_is_only_in_the_log_and_nothing_of_a_write_in_progress(tmp_path, backup, piped):
    copy = tmp_path / "restored" / FILE_NAME
    copy.parent.mkdir()
    with (
        closing(Database(tmp_path / "state")) as db,
        closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as raw,
    ):
        db.write({("shed", "layout"): {"a": 1}}, [("shed", minute(n)) for n in range(50)], [])
        raw.execute("DELETE FROM history")
        result = backup("-" if piped else copy)
    assert result.exit_code == 0
    if piped:
        copy.write_bytes(result.stdout_bytes)
    assert list(copy.parent.iterdir()) == [copy]
    with closing(Database(copy.parent)) as db:
        assert (db.states("shed"), len(list(db.history("shed")))) == ({"layout": {"a": 1}}, 50)


def test_a_missing_or_damaged_store_never_replaces_a_good_backup(tmp_path, backup):
    (good := tmp_path / "good").write_text("precious")
    assert "does not exist" in backup(good, "--force").stderr
    with closing(Database(tmp_path / "state")) as db:
        db.write({("shed", "layout"): {"a": "needle"}}, [], [])
    assert backup(tmp_path / "state" / FILE_NAME, "--force").exit_code == 2
    zero_page(tmp_path / "state", b"needle")
    result = backup(good, "--force")
    assert (result.exit_code, good.read_text()) == (1, "precious")
    assert "is damaged" in result.stderr


def test_an_existing_file_is_replaced_only_by_force(tmp_path, backup):
    Database(tmp_path / "state").close()
    (old := tmp_path / "old").write_text("precious")
    result = backup(old)
    assert (result.exit_code, old.read_text()) == (2, "precious")
    assert "already exists" in result.stderr and "--force" in result.stderr
    assert backup(old, "--force").exit_code == 0
    assert old.read_bytes().startswith(b"SQLite format 3")
