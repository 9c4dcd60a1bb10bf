import pytest

from keylessfs import config as configs

TEXT = '[[backend]]\r\nurl = "/a"\r\n[[backend]]\r\nurl = "/b"\r\nname = \'zo\u00eb "2"\''


@pytest.mark.parametrize("typed", ['ZO\u00cb "2"', "/b/", "file:///b"])
def test_a_backend_that_has_left_is_found_as_it_was_before(tmp_path, typed):
    path = tmp_path / "volume.toml"
    path.write_bytes(TEXT.encode())
    leaving = configs.find(configs.load(path), typed)
    for _ in range(2):
        configs.remember_removed(path, leaving)
        configs.remove_backend(path, leaving)
    configs.add_backend(path, configs.locate("/c", tmp_path))
    config = configs.load(path)
    assert [each.url for each in config.backends] == ["/a", "/c"]
    assert configs.find_even_removed(config, typed) == leaving
    assert path.read_text().count("# Former backend") == 1
    with pytest.raises(configs.ConfigError, match="has no backend"):
        configs.find_even_removed(config, "/d")
