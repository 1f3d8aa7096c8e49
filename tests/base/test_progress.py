import io
import re
from pathlib import Path

import tqdm.std

import torchcs
from torchcs.base.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, steps, seconds, **options):
    clock = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: clock[0])
    for _ in progress_bar(range(steps), desc="work", file=stream, **options):
        clock[0] += seconds
    return stream.getvalue()


def test_a_log_gets_a_few_plain_lines_for_ten_hours(monkeypatch):
    log = shown(monkeypatch, io.StringIO(), 3600, 10)
    assert "\r" not in log and log.isascii() and 5 < len(log.splitlines()) < 20
    assert log.splitlines()[-1].startswith("work: 100%, 3600/3600 [10:00:00<00:00")


def test_short_work_gets_one_line_or_none(monkeypatch):
    assert len(shown(monkeypatch, io.StringIO(), 20, 0.2).splitlines()) == 1
    assert not shown(monkeypatch, io.StringIO(), 20, 0.2, leave=False)
    assert not shown(monkeypatch, io.StringIO(), 20, 60, disable=True)


def test_a_terminal_gets_a_bar(monkeypatch):
    assert shown(monkeypatch, Terminal(), 20, 1).count("\r") > 10


def test_only_the_helper_uses_tqdm():
    sources = Path(torchcs.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if re.search(r"(from|import) tqdm", path.read_text(encoding="utf-8"))]
    assert users == ["progress.py"]
