import re

from bmsd import load_config
from tools import reference


def test_the_opening_example_is_a_whole_configuration(tmp_path):
    (example,) = re.findall(r"(?s)```toml\n(.*?)```", reference.render())
    (path := tmp_path / "bmsd.toml").write_text(example)
    config = load_config(path)
    (pack,) = config.pack
    assert pack.balancing.strategy == "soc"
    assert f"http://{config.web.host}:{config.web.port}/" in example
