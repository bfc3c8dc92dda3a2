import pytest

from service.cli import main


@pytest.fixture
def cmo(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run
