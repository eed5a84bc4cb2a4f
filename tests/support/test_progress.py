import io

from jaxpop.support.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def nested_work():
    with progress("[b]Outer", 2) as advance, progress("Inner"):
        advance(1)
    with progress("Later"):
        pass


def test_a_terminal_gets_one_bar_at_a_time(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    nested_work()
    shown = terminal.getvalue()
    assert [text in shown for text in ("[b]Outer", "Inner", "Later")] == [True, False, True]
    assert capsys.readouterr().out == ""


def test_a_file_or_pipe_gets_none(capsys):
    nested_work()
    assert capsys.readouterr() == ("", "")
