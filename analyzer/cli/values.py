"""Parses the values of flags. Each function is a `type` for argparse."""

import argparse

from analyzer.support.units import parse_duration


def duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.2 or 20%") from None


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def named_value(text: str) -> tuple[str, str]:
    """Return the name and the value of `[NAME=]VALUE`. With no name it is for all nodes, as "*" is."""
    node, equals, value = text.rpartition("=")
    return node if equals else "*", value


def yes_or_no(text: str) -> tuple[str, bool]:
    name, answer = named_value(text)
    if answer not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{answer!r} is neither yes nor no")
    return name, answer == "yes"


def column(text: str) -> tuple[str, str]:
    ours, equals, theirs = text.partition("=")
    if not (ours and equals and theirs):
        raise argparse.ArgumentTypeError(f"{text!r} is not OURS=THEIRS, such as client=client_ip")
    return ours, theirs
