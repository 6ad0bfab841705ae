"""Which column of a table plays which role, from its headers and the `--column` flags."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables import roles, units
from analyzer.importers.tables.roles import END_MEANINGS, MOST_COLUMNS, OUTCOME_ROLES, suggested_roles
from analyzer.support.errors import InputError, quoted

NO_COLUMN = ("", "-")
"""What --column takes to say that no column has a role."""
_OPTIONAL_ROLES = ("request_id", "attempt", "server", "endpoint", "method", "tries", "error")


class TableColumn(NamedTuple):
    position: int
    header: str
    unit: str | None = None
    """A key of the role's table in `units`."""
    vague: bool = False
    """It was chosen by a header that might mean something else."""
    optional: bool = False
    """The table can be read without it and no flag named it, so its cells are no reason to refuse."""


@dataclass(frozen=True, kw_only=True)
class TableLayout:
    columns: Mapping[str, TableColumn] = field(default_factory=dict)
    has_events: bool = False
    """Whether a row is an event of the trace format. Otherwise it is an attempt at a request."""
    end_meaning: str | None = None
    """One of `END_MEANINGS`, if a flag or the format gave it."""
    is_tool_log: bool = False
    """Whether a tool's format says what each column means."""
    default_client: str = "client"
    """The client's name, where no column gives it."""
    ids_repeat: bool = False
    """Whether separate requests may share an id, as the calls from one parent span do."""
    message_if_empty: str = "the table has column names but no rows"
    backoff: float = 0.0
    """The usual base, in seconds, of the waits between the `tries` of one row."""


TOOL_LAYOUT = TableLayout(is_tool_log=True)


def check_options(options: ReadOptions, source: str) -> None:
    known = [*roles.ROLES, *END_MEANINGS]
    for role in options.columns:
        if role not in known:
            cause = f"{quoted(role)} is none of {', '.join(known)}; ours comes first, as in client=host"
            raise InputError(source, cause, "--column")
    if all(meaning in options.columns for meaning in END_MEANINGS):
        raise InputError(source, "give reply or gave_up, not both", "--column")
    if options.time_unit is not None and options.time_unit.lower() not in units.TIME:
        cause = f"{quoted(options.time_unit)} is none of ns, us, ms, s, min, h"
        raise InputError(source, cause, "--time-unit")


def may_have_role(header: str, options: ReadOptions) -> bool:
    """Return whether any layout might use a column with this header."""
    flagged = (name for value in options.columns.values() for name in (value, value.rpartition(":")[0]))
    return bool(suggested_roles(header)) or any(_is_same_name(header, name) for name in flagged)


def split_flag_value(value: str, role: str) -> tuple[str, str | None]:
    """Return the header and the unit in what --column gives for a role: NAME, or NAME:UNIT."""
    name, _, unit = value.rpartition(":")
    return (name, unit.lower()) if name and unit.lower() in units.BY_ROLE.get(role, ()) else (value, None)


def find_layout(
    headers: Sequence[str], source: str, options: ReadOptions, place: str | None = None
) -> TableLayout:
    if len(headers) > MOST_COLUMNS:
        raise InputError(source, f"more columns than the limit of {MOST_COLUMNS:,}", place)
    finder = _LayoutFinder(headers, source, options.columns, place)
    return finder.event_layout() if finder.has_event_rows() else finder.request_layout()


def _is_same_name(header: str, name: str) -> bool:
    return header == name or roles.plain_name(header) == roles.plain_name(name) != ""


@dataclass
class _LayoutFinder:
    headers: Sequence[str]
    source: str
    flags: Mapping[str, str]
    place: str | None

    def has_event_rows(self) -> bool:
        if "event" in self.flags:
            return self.flags["event"] not in NO_COLUMN
        if any(role in self.flags for role in ("end", "latency", *OUTCOME_ROLES, *END_MEANINGS)):
            return False
        matches = [match for header in self.headers for match in suggested_roles(header).items()]
        suggested = {role for role, _ in matches}
        exact = {role for role, rank in matches if rank == roles.EXACT}
        return {"event", "seq"} <= exact or ("event" in suggested and not suggested & {"end", "latency"})

    def event_layout(self) -> TableLayout:
        columns = self._assign(list(roles.EVENT_ROLES))
        for role in ("time", "event", "node"):
            if role not in columns:
                raise self._error(self._missing(f"no column '{role}'", role))
        return TableLayout(columns=columns, has_events=True)

    def request_layout(self) -> TableLayout:
        flagged = [role for role in OUTCOME_ROLES if self.flags.get(role, "") not in NO_COLUMN]
        suggested = [role for role in OUTCOME_ROLES if role not in self.flags and self._candidates(role)]
        deciding = flagged or (["timed_out"] if "timed_out" in suggested else suggested)
        wanted = [role for role in roles.REQUEST_ROLES if role not in OUTCOME_ROLES]
        wanted += flagged + [role for role in suggested if role != "timed_out" or not flagged]
        columns = self._assign(wanted, optional=set(suggested).difference(deciding).union(_OPTIONAL_ROLES))
        if sum(role in columns for role in ("start", "end", "latency")) < 2:
            if "start" not in columns:
                raise self._error(self._missing("no column for a request's start", "start"))
            cause = self._missing("no column for a request's end or latency", "latency")
            raise self._error(f"{cause}, or for event rows --column event=NAME")
        if "tries" not in self.flags:  # A column of that name may as well number the rows, or be a setting.
            columns.pop("tries", None)
        meaning = next((meaning for meaning in END_MEANINGS if meaning in self.flags), None)
        ends = [columns[role].position for role in ("end", "latency") if role in columns]
        if meaning and self._flagged_column("end", self.flags[meaning]).position not in ends:
            raise InputError(self.source, f"{meaning} must name the end or the latency column", "--column")
        return TableLayout(columns=columns, end_meaning=meaning)

    def _assign(self, wanted: Sequence[str], optional: Collection[str] = ()) -> dict[str, TableColumn]:
        """Return a column for each wanted role that has one: from a flag, or else by the best header."""
        flags = {
            role: self.flags.get(role, self.flags.get(roles.SYNONYMS.get(role, role))) for role in wanted
        }
        columns = {
            role: self._flagged_column(role, value)
            for role, value in flags.items()
            if value is not None and value not in NO_COLUMN
        }
        for role in wanted:
            taken = {column.position for column in columns.values()}
            free = [(rank, position) for rank, position in self._candidates(role) if position not in taken]
            if flags[role] is not None or not free:
                continue
            best_rank, position = free[0]
            tied = [quoted(self.headers[other]) for rank, other in free if rank == best_rank]
            if len(tied) > 1 and role not in optional:
                cause = f"both {tied[0]} and {tied[1]} could be the column '{role}'"
                raise self._error(f"{cause}; choose with --column {role}=NAME")
            column = self._column(role, position)
            columns[role] = column._replace(vague=best_rank >= roles.VAGUE, optional=role in optional)
        return columns

    def _candidates(self, role: str) -> list[tuple[int, int]]:
        """Return the rank and the position of each header that suggests the role, the best first."""
        ranks = (suggested_roles(header).get(role) for header in self.headers)
        return sorted((rank, position) for position, rank in enumerate(ranks) if rank is not None)

    def _column(self, role: str, position: int, unit: str | None = None) -> TableColumn:
        header = self.headers[position]
        return TableColumn(position, header, unit or roles.unit_in_header(header, role))

    def _flagged_column(self, role: str, value: str) -> TableColumn:
        name, unit = (value, None) if value in self.headers else split_flag_value(value, role)
        found = [position for position, header in enumerate(self.headers) if header == name]
        found = found or [
            position for position, header in enumerate(self.headers) if _is_same_name(header, name)
        ]
        if len(found) != 1:
            cause = f"--column names {quoted(name)}, but the table has {len(found) or 'no'} such columns"
            raise self._error(f"{cause}; its columns are {quoted(list(self.headers), 300)}")
        return self._column(role, found[0], unit)

    def _missing(self, cause: str, role: str) -> str:
        return f"{cause} among {quoted(list(self.headers), 300)}; name it with --column {role}=NAME"

    def _error(self, cause: str) -> InputError:
        return InputError(self.source, cause, self.place)
