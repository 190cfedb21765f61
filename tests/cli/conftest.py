import signal
import sys
from types import SimpleNamespace

import pytest

from publisher.cli._main import main


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs discpub in this process, which is much quicker than starting one."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["discpub", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert (ended.value.code or 0) == status, out + err
        return SimpleNamespace(out=out, err=err)

    return call
