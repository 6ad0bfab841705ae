"""Which column plays which role, from the table's names and the `--column` flags."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables import scales
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

MOST_COLUMNS = 16_384
OUTCOMES = ("timed_out", "status", "grpc_status", "error", "ok")
"""The roles that tell how an attempt ended."""
ENDINGS = ("reply", "gave_up")
"""Flags that say what the end of a timed-out request is."""

# For each role, its usual names and then its vaguer ones. Its own name beats both.
_SENDER = (
    "client node sender clientid nodeid senderid clientname nodename clientip clientaddr flow flowid",
    "source src srcip sourceip host hostname user userid worker workerid thread threadname caller "
    "remoteaddr ip connection connectionid",
)
_SIZE = (
    "bytes sizebytes nbytes requestsize requestbytes payload payloadsize",
    "length len sentbytes bytessent responsesize responsebytes bodybytessent contentlength",
)
_MOMENT = "time timestamp ts t datetime"
_EVENT_NAMES = {
    "time": (f"{_MOMENT} eventtime", "when date"),
    "event": ("eventtype eventname", "type kind action"),
    "node": _SENDER,
    "seq": ("sequence seqno seqnum sequencenumber", "id requestid packetid"),
    "size": _SIZE,
    "value": ("", ""),
    "retry_of": ("", ""),
    "cause": ("", ""),
    "server": ("", ""),
}
_REQUEST_NAMES = {
    "client": _SENDER,
    "start": (
        "starttime started startedat startat startts starttimestamp tstart begin begintime began "
        "sent sentat senttime sendtime sendts txtime requeststart requestedat issued issuedat",
        f"{_MOMENT} date",
    ),
    "end": (
        "endtime ended endedat endat endts endtimestamp tend finish finished finishedat finishtime stop "
        "stoptime completedat completiontime receivedat recvtime acktime ackedat replytime requestend",
        "",
    ),
    "latency": (
        "duration elapsed elapsedtime rtt responsetime roundtrip roundtriptime took timetaken "
        "requestduration requestlatency",
        "requesttime totaltime timetotal delay lat dur",
    ),
    "timed_out": ("istimeout istimedout didtimeout hastimedout timeoutflag expired deadlineexceeded", ""),
    "status": (
        "outcome result",
        "statuscode httpstatus httpstatuscode responsecode responsestatus httpcode code state",
    ),
    "grpc_status": ("grpccode grpcstatuscode rpcgrpcstatuscode", ""),
    "error": (
        "err errormessage errortype exception",
        "errormsg errmsg errorcode errno exitcode exitstatus curlexit curlcode curlexitcode curlerror "
        "failure failurereason",
    ),
    "ok": ("success succeeded successful answered", ""),
    "size": _SIZE,
    "timeout": ("rto timer requesttimeout clienttimeout timelimit", ""),
    "request_id": ("reqid xrequestid correlationid callid rpcid idempotencykey", "id rid uuid"),
    "attempt": (
        "attemptno attemptnum attemptnumber attemptindex try tryno trynumber retrynumber retryattempt",
        "retry retrycount resendcount",
    ),
    "server": ("backend upstream upstreamaddr upstreamhost serverid servername serveraddr replica", ""),
    "endpoint": (
        "route httproute routename operation operationname op label handler transaction "
        "requestname rpcmethod",
        "path urlpath httppath requestpath uri requesturi url httpurl urlfull requesturl "
        "httptarget requestline",
    ),
    "tries": ("", ""),
    "method": ("httpmethod requestmethod httprequestmethod verb httpverb", ""),
    "sample_rate": ("samplingrate sampleratio samplingratio sampleinterval", ""),
}
_NAMES = _EVENT_NAMES | _REQUEST_NAMES
SAME_ROLE = {"time": "start", "start": "time", "node": "client", "client": "node"}
_FILLERS = {"in", "utc", "epoch", "unix", "iso"}
_NO_COLUMN = ("", "-")
_VAGUE = 2
_LINKS = ("request_id", "attempt", "server", "endpoint", "method", "tries")


class Column(NamedTuple):
    position: int
    header: str
    unit: str | None = None
    """A key of the role's table in `scales`."""
    vague: bool = False
    """Chosen by a name that might mean something else."""
    optional: bool = False
    """The table can be read without it, and no flag named it, so its cells are no reason to refuse."""


@dataclass(frozen=True)
class Layout:
    events: bool
    """Event rows, or else one row a request."""
    columns: Mapping[str, Column]
    ending: str | None = None
    """One of `ENDINGS`, if a flag or the format gave it."""
    tool: bool = False
    """A tool's log, whose format says what each column means."""
    client: str | None = None
    """The client's name, where there is no such column."""
    ids_repeat: bool = False
    """Separate requests may share an id, as calls from one parent span do."""
    if_empty: str | None = None
    """What to say if there are no rows."""
    backoff: float = 0.0
    """The usual base of the waits between the `tries` of one row."""


NO_LAYOUT = Layout(False, {})
OF_A_TOOL = Layout(False, {}, tool=True)


def check_options(options: ReadOptions, source: str) -> None:
    roles = [*_NAMES, *ENDINGS]
    for role in options.columns:
        if role not in roles:
            cause = f"{quoted(role)} is none of {', '.join(roles)}; ours comes first, as in client=host"
            raise InputError(source, cause, "--column")
    if all(ending in options.columns for ending in ENDINGS):
        raise InputError(source, "give reply or gave_up, not both", "--column")
    if options.time_unit is not None and options.time_unit.lower() not in scales.TIME:
        cause = f"{quoted(options.time_unit)} is none of ns, us, ms, s, min, h"
        raise InputError(source, cause, "--time-unit")


@lru_cache(maxsize=2 * MOST_COLUMNS)
def words_of(header: str) -> tuple[str, ...]:
    """The words of `latency_ms`, `Latency (ms)` or `latencyMs`."""
    text = unicodedata.normalize("NFKC", header[: limits.NAME_LENGTH])
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def plain_name(header: str) -> str:
    """A name in lower case, with nothing between its words."""
    return "".join(words_of(header))


def names_role(header: str, role: str) -> bool:
    return role in _matches(header)


def is_of_interest(header: str, options: ReadOptions) -> bool:
    """Whether any layout might use a column of this name."""
    flagged = (name for theirs in options.columns.values() for name in (theirs, theirs.rpartition(":")[0]))
    return bool(_matches(header)) or any(_same(header, name) for name in flagged)


def find_layout(
    headers: Sequence[str], source: str, options: ReadOptions, place: str | None = None
) -> Layout:
    if len(headers) > MOST_COLUMNS:
        raise InputError(source, f"more columns than the limit of {MOST_COLUMNS:,}", place)
    finder = _Finder(headers, source, options.columns, place)
    return finder.event_layout() if finder.has_event_rows() else finder.request_layout()


def flagged_column(role: str, theirs: str, headers: Sequence[str], source: str) -> Column:
    """The column that `--column role=theirs` names."""
    return _Finder(headers, source, {}, None).flagged(role, theirs)


def _same(header: str, theirs: str) -> bool:
    return header == theirs or plain_name(header) == plain_name(theirs) != ""


def _name_and_unit(header: str, role: str) -> tuple[str, str | None]:
    words, unit = [word for word in words_of(header) if word not in _FILLERS], None
    # latency_min is a minimum.
    if len(words) > 1 and words[-1] in scales.OF_ROLE.get(role, ()) and words[-1] != "min":
        unit = words.pop()
    return "".join(words), unit


@lru_cache(maxsize=2 * MOST_COLUMNS)
def _matches(header: str) -> dict[str, int]:
    """The roles that a name suggests, each with a rank: the lower, the surer."""
    ranks = {}
    for role, (usual, vague) in _NAMES.items():
        spellings = {_name_and_unit(header, role)[0], plain_name(header)}
        if role in scales.OF_ROLE:  # LATENCYMS
            spellings |= {name.removesuffix(_glued_unit(name, role) or "") for name in spellings}
        for rank, names in enumerate((role.replace("_", ""), usual, vague)):
            if not spellings.isdisjoint(names.split()):
                ranks[role] = rank
                break
    if not ranks and "." in header:  # A nested key, by its last part.
        return {role: _VAGUE + 1 + rank for role, rank in _matches(header.rpartition(".")[2]).items()}
    return ranks


def _glued_unit(name: str, role: str) -> str | None:
    stem, unit = name[:-2], name[-2:]
    if unit not in ("ms", "us", "ns") or scales.OF_ROLE.get(role) is not scales.TIME:
        return None
    return unit if stem == role or stem in " ".join(_NAMES[role]).split() else None


@dataclass
class _Finder:
    headers: Sequence[str]
    source: str
    flags: Mapping[str, str]
    place: str | None

    def has_event_rows(self) -> bool:
        if "event" in self.flags:
            return self.flags["event"] not in _NO_COLUMN
        if any(role in self.flags for role in ("end", "latency", *OUTCOMES, *ENDINGS)):
            return False
        found = {role for header in self.headers for role in _matches(header)}
        own = {role for header in self.headers for role, rank in _matches(header).items() if rank == 0}
        return "event" in found and ({"event", "seq"} <= own or found.isdisjoint({"end", "latency"}))

    def event_layout(self) -> Layout:
        columns = self.assign(list(_EVENT_NAMES))
        for role in ("time", "event", "node"):
            if role not in columns:
                raise self.missing(f"no column '{role}'", role)
        return Layout(True, columns)

    def request_layout(self) -> Layout:
        roles = [role for role in _REQUEST_NAMES if role not in OUTCOMES]
        flagged = [role for role in OUTCOMES if self.flags.get(role, "") not in _NO_COLUMN]
        named = [role for role in OUTCOMES if role not in self.flags and self.candidates(role)]
        deciding = flagged or (["timed_out"] if "timed_out" in named else named)
        aside = {*_LINKS, *named}.difference(deciding) | {"error"}
        outcomes = flagged + [role for role in named if role != "timed_out" or not flagged]
        columns = self.assign(roles + outcomes, aside)
        if sum(role in columns for role in ("start", "end", "latency")) < 2:
            if "start" not in columns:
                raise self.missing("no column for a request's start", "start")
            error = self.missing("no column for a request's end or latency", "latency")
            raise self.error(f"{error.cause}, or for event rows --column event=NAME")
        if "tries" not in self.flags:  # A column of that name may as well number the rows, or be a setting.
            columns.pop("tries", None)
        ending = next((ending for ending in ENDINGS if ending in self.flags), None)
        if ending:
            ends = [columns[role].position for role in ("end", "latency") if role in columns]
            if self.flagged("end", self.flags[ending]).position not in ends:
                raise InputError(self.source, f"{ending} must name the end or the latency column", "--column")
        return Layout(False, columns, ending)

    def flag(self, role: str) -> str | None:
        return self.flags.get(role, self.flags.get(SAME_ROLE.get(role, role)))

    def assign(self, roles: Sequence[str], optional: Collection[str] = ()) -> dict[str, Column]:
        flags = {role: theirs for role in roles if (theirs := self.flag(role)) is not None}
        columns = {role: self.flagged(role, name) for role, name in flags.items() if name not in _NO_COLUMN}
        for role in roles:
            taken = {column.position for column in columns.values()}
            found = [(rank, at) for rank, at in self.candidates(role) if at not in taken]
            if role in flags or not found:
                continue
            (rank, position), *others = found
            if others and others[0][0] == rank and role not in optional:
                one, other = quoted(self.headers[position]), quoted(self.headers[others[0][1]])
                cause = f"both {one} and {other} could be the column '{role}'"
                raise self.error(f"{cause}; choose with --column {role}=NAME")
            column = self.column(role, position)
            columns[role] = column._replace(vague=rank >= _VAGUE, optional=role in optional)
        return columns

    def candidates(self, role: str) -> list[tuple[int, int]]:
        ranks = (_matches(header).get(role) for header in self.headers)
        return sorted((rank, position) for position, rank in enumerate(ranks) if rank is not None)

    def column(self, role: str, position: int) -> Column:
        header = self.headers[position]
        name, unit = _name_and_unit(header, role)
        elastic = "ns" if header.lower() == "event.duration" else None  # Its Common Schema says so.
        return Column(position, header, unit or _glued_unit(name, role) or elastic)

    def flagged(self, role: str, theirs: str) -> Column:
        """The column that a flag names as NAME or NAME:UNIT."""
        name, _, unit = theirs.rpartition(":")
        if unit.lower() not in scales.OF_ROLE.get(role, ()) or not name or theirs in self.headers:
            name, unit = theirs, ""
        found = [at for at, header in enumerate(self.headers) if header == name]
        found = found or [at for at, header in enumerate(self.headers) if _same(header, name)]
        if len(found) != 1:
            cause = f"--column names {quoted(name)}, but the table has {len(found) or 'no'} such columns"
            raise self.error(f"{cause}; its columns are {quoted(list(self.headers), 300)}")
        column = self.column(role, found[0])
        return column._replace(unit=unit.lower() or column.unit)

    def error(self, cause: str) -> InputError:
        return InputError(self.source, cause, self.place)

    def missing(self, cause: str, role: str) -> InputError:
        found = quoted(list(self.headers), 300)
        return self.error(f"{cause} among {found}; name it with --column {role}=NAME")
