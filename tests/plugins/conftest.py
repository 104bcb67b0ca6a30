from tests.cli.conftest import cli, report_text

__all__ = ["cli", "report_text"]
