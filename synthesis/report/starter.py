"""A preset as one commented study that a user can edit."""

from jaxplatoon.study.reader import PRESETS


def starter_text(preset: str) -> str:
    return (PRESETS / f"{preset}.toml").read_text("utf-8")
