import pytest

from bmsd.settings.mqtt import MqttSettings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("text", ["sämple pw\r\n", "sämple pw\x1a", "\ufeffsämple pw"])
def test_an_editors_marks_are_no_part_of_a_password(tmp_path, text, encoding):
    (path := tmp_path / "password").write_bytes(text.encode(encoding))
    assert MqttSettings(username="bmsd", password_file=path).password() == "sämple pw"


def test_a_refused_login_says_how_the_password_file_is_read(tmp_path):
    advice = MqttSettings(username="bmsd", password_file=tmp_path / "password").login_advice()
    assert f"the very first line of {tmp_path / 'password'}, read as UTF-8" in advice
