import os
import traceback
from pathlib import Path

import pytest

import tabwm_fast as tw


def test_a_saved_key_is_private_and_loads(tmp_path):
    (key := tw.Key.generate()).save(path := tmp_path / "k")
    assert os.stat(path).st_mode & 0o777 == 0o600
    assert tw.Key.load(path) == key != tw.Key.generate()
    assert len(path.read_text().split(":")[1]) == 256 // 4


def test_a_key_is_never_overwritten(here, key):
    with pytest.raises(tw.TabwmError, match="never overwritten"):
        tw.Key.generate().save("owner.key")
    assert tw.Key.load("owner.key") == key


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_saved_again_on_windows_loads(here, key, encoding):
    Path("again").write_text(Path("owner.key").read_text(), encoding, newline="\r\n")
    assert tw.Key.load("again") == key


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda line: line[:50], "damaged"),
        (lambda line: line[:20] + ("0" if line[20] != "0" else "1") + line[21:], "damaged"),
        (lambda line: "", "damaged"),
        (lambda line: line + "\udcff", "not a tabwm key"),
        (lambda line: line.replace("v1", "v2"), "newer version"),
    ],
)
def test_a_bad_key_is_refused_without_being_shown(here, spoil, cause):
    line = Path("owner.key").read_text()
    Path("bad").write_text(spoil(line), errors="surrogateescape")
    with pytest.raises(tw.TabwmError, match=cause) as caught:
        tw.Key.load("bad")
    assert line[25:45] not in "".join(traceback.format_exception(caught.value))


def test_a_key_given_as_a_path_or_shown_stays_secret(here, key):
    line = Path("owner.key").read_text().strip()
    with pytest.raises(tw.TabwmError) as caught:
        tw.Key.load(line)
    assert line[25:45] not in f"{caught.value} {key!r} {key}"


def test_recipients_keys(key):
    assert key.for_recipient(" Zoe\u0301 ") == key.for_recipient("Zo\u00e9")
    assert len({key, key.for_recipient("acme"), key.for_recipient("Acme")}) == 3
    with pytest.raises(tw.TabwmError, match="not blank"):
        key.for_recipient(" ")
