"""The report of `check`, for people and as JUnit XML."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from xml.etree import ElementTree

from analyzer.report.common.blocks import Block, Heading, Table, Title
from analyzer.results.checks import Check, CheckReport
from analyzer.support.files import printable
from analyzer.support.units import plural


def describe_checks(report: CheckReport) -> Iterator[Block]:
    total = plural(len(report.checks), "check")
    yield Title(report.file, total)
    for (rule, subject), group in groupby(report.checks, lambda check: (check.rule, check.subject)):
        checks = list(group)
        yield Heading(
            f"{rule}: {subject}", "plain" if all(check.passed for check in checks) else "unsupported"
        )
        rows = [["pass" if check.passed else "FAIL", check.limit, check.message] for check in checks]
        yield Table([], rows, texts=3)
    if failed := sum(not check.passed for check in report.checks):
        yield Heading(f"{failed:,} of {total} failed.", "unsupported")
    else:
        yield Heading(f"{total} passed.", "trusted")


def _case_names(checks: Sequence[Check]) -> list[str]:
    """Return a unique name for each check.

    Many CI systems keep only one case of a name, whatever its class, which could hide a failure.
    """
    plain = [printable(f"{check.limit}: {check.subject}") for check in checks]
    uses = Counter(plain)
    taken: set[str] = set()
    names = []
    for check, name in zip(checks, plain, strict=True):
        stem = unique = name if uses[name] == 1 else f"{name} ({printable(check.rule)})"
        copy = 1
        while unique in taken:
            copy += 1
            unique = f"{stem} #{copy}"
        taken.add(unique)
        names.append(unique)
    return names


def _totals(checks: Sequence[Check]) -> dict[str, object]:
    return {
        "tests": len(checks),
        "failures": sum(not check.passed for check in checks),
        "errors": 0,
        "time": f"{sum(check._seconds for check in checks):.6f}",
    }


def junit_xml(report: CheckReport) -> str:
    """Return the report as JUnit XML, with a suite for each name of a rule."""

    def element(tag: str, parent: ElementTree.Element | None, **values: object) -> ElementTree.Element:
        # XML cannot hold control characters even as entities, so they are spelled out.
        attributes = {key: printable(str(value)) for key, value in values.items()}
        if parent is None:
            return ElementTree.Element(tag, attributes)
        return ElementTree.SubElement(parent, tag, attributes)

    suites: dict[str, dict[str, Check]] = {}
    for name, check in zip(_case_names(report.checks), report.checks, strict=True):
        suites.setdefault(check.rule, {})[name] = check
    root = element("testsuites", None, name="ipa-analyzer", **_totals(report.checks))
    for rule, cases in suites.items():
        suite = element("testsuite", root, name=rule, **_totals(list(cases.values())))
        for name, check in cases.items():
            case = element("testcase", suite, classname=rule, name=name, time=f"{check._seconds:.6f}")
            outcome = (
                element("system-out", case)
                if check.passed
                else element("failure", case, message=check.message)
            )
            outcome.text = printable(check.message)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
