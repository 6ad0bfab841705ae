"""What a status, a code, a flag or an error message says of how an attempt ended.

The functions take a cell as `categorical.keyword` gives it, and return None for one that they do not know.
"""

import re
from enum import IntEnum

import polars as pl


class CellOutcome(IntEnum):
    """What one cell says. Where several columns speak of one attempt, the lowest value holds."""

    TIMED_OUT = 0
    """A flag or a word says so, which leaves open whether the row's end is a reply that came late."""
    GAVE_UP = 1
    """It timed out, and the row's end is when the timer fired."""
    CLIENT_LEFT = 2
    CANCELLED = 3
    """This is a failure, unless the attempt proves to have been hedged."""
    RELAYED_TIMEOUT = 4
    """The reply tells of somebody else's timeout."""
    CLIENT_ERROR = 5
    """The reply finds fault with the request itself, as a 404 does. A retry would get the same."""
    REJECTED = 6
    """Any other reply that is no answer."""
    ERROR_MESSAGE = 7
    """It may be that of a timer, in words that we do not know."""
    FAILED = 8
    NO_STATUS = 9
    NOT_OK = 10
    ANSWERED = 11
    NO_ERROR = 12
    UNKNOWN = 13


HTTP_TIMEOUTS = (408, 504, 524)
HTTP_CLIENT_LEFT = (460, 499)
HTTP_TRANSIENT = (409, 423, 425, 429)
"""These 4xx find no fault with the request, so a retry may be answered."""
GRPC_CLIENT_ERRORS = (3, 5, 6, 7, 9, 11, 12, 16)
GRPC_CANCELLED = 1
TIMEOUT_CODES = {"gRPC": (4,), "curl": (28,), "errno": (110, 60, 10060)}
"""By the kind of code. ETIMEDOUT is 110 on Linux, 60 on macOS and 10060 on Windows."""
ENVOY_TIMEOUT_FLAGS = "UT|SI|DT|UMSDR"

TRUE_WORDS = {"true", "t", "yes", "y", "1", "x", "wahr", "vrai", "verdadero", "vero", "ja", "oui", "sí", "✓"}
FALSE_WORDS = {"false", "f", "no", "n", "0", "falsch", "faux", "falso", "nein", "non"}
ANSWERED_WORDS = (
    "ok|okay|success(ful)?|succeeded|done|completed?|ack(ed)?|answered|replied|pass(ed)?|no_?error"
)
HTTP_STATUS = re.compile(r"([1-5]\d\d)(_.*)?")
STATUS_PREFIX = re.compile(r"^(grpc\.)?(status_?code|codes?|status)[._]|^http_?(?=\d)")
"""What comes before the status in `StatusCode.OK` or `HTTP 200`."""

_TIMEOUT_WORDS = r"time[ds]?[ _-]?out|deadline[ _-]?(?:was )?(?:exceeded|expired)|^(?:expired|etime)$"
_URLS_HOSTS_AND_SETTINGS = r"""[/?][^\s"']*|[\w.-]*time-?out[\w.-]*(?:=|:\d+\b)|host='[^']*'|lookup \S+"""
_STATUS_WORDS = (
    (r"^(0|00|000|-1)$", CellOutcome.NO_STATUS),  # What load generators write where no reply came.
    (r"^client_left$", CellOutcome.CLIENT_LEFT),
    (rf"^(?=not?_).*({_TIMEOUT_WORDS})", None),
    (r"^(time[ds]?_?out|expired)$", CellOutcome.TIMED_OUT),
    (_TIMEOUT_WORDS, CellOutcome.GAVE_UP),
    # A row that is lost or pending has no end, and counts as an attempt with neither a reply nor a timeout.
    (rf"^({ANSWERED_WORDS}|lost|dropped|pending|in_?flight)$", CellOutcome.ANSWERED),
    ("cancel", CellOutcome.CANCELLED),
    (r"^failed_(408|504|524)$", CellOutcome.RELAYED_TIMEOUT),
    (
        r"denied|invalid|not_?found|unauth|forbidden|unimplemented|already_?exists|out_?of_?range|"
        r"bad_?request|precondition|^nxdomain$",
        CellOutcome.CLIENT_ERROR,
    ),
    (
        r"unavailable|reject|exhausted|data_?loss|throttl|overload|too_?many|bad_?gateway|"
        r"^(internal|shed|busy|[6-9]\d\d|failed_\d+)$",
        CellOutcome.REJECTED,
    ),
    (
        r"err|fail|refused|reset|abort|exception|unreach|^(unknown|ko|eof)$|"
        r"^e(conn|host|net|pipe|again|ai_|addr|proto|acces|perm|mfile|nobufs)",
        CellOutcome.FAILED,
    ),
    ("^$", CellOutcome.UNKNOWN),
)
"""The first pattern that a status holds gives its outcome."""


def says_timeout(message: pl.Expr) -> pl.Expr:
    """Return whether an error's words tell of a timeout. Those in a URL, a host or a setting do not."""
    words = message.str.to_lowercase().str.replace_all(_URLS_HOSTS_AND_SETTINGS, " ")
    return words.str.contains(_TIMEOUT_WORDS).fill_null(False)


def of_http_status(status: int) -> CellOutcome:
    if status in HTTP_TIMEOUTS:
        return CellOutcome.GAVE_UP
    if status in HTTP_CLIENT_LEFT:
        return CellOutcome.CLIENT_LEFT
    if status >= 500 or status in HTTP_TRANSIENT:
        return CellOutcome.REJECTED
    return CellOutcome.CLIENT_ERROR if status >= 400 else CellOutcome.ANSWERED


def of_code(code: int, kind: str) -> CellOutcome:
    """`kind` is a key of `TIMEOUT_CODES`."""
    if kind == "gRPC" and code == GRPC_CANCELLED:
        return CellOutcome.CANCELLED
    if kind == "gRPC" and code in GRPC_CLIENT_ERRORS:
        return CellOutcome.CLIENT_ERROR
    if code in TIMEOUT_CODES[kind]:
        return CellOutcome.GAVE_UP
    return CellOutcome.REJECTED if code else CellOutcome.ANSWERED


def of_timeout_flag(word: str) -> CellOutcome | None:
    if word in TRUE_WORDS or word in ("timeout", "timed_out", "timedout"):
        return CellOutcome.TIMED_OUT
    if word in FALSE_WORDS or re.fullmatch(ANSWERED_WORDS, word):
        return CellOutcome.ANSWERED
    return None if word else CellOutcome.UNKNOWN


def of_success_flag(word: str) -> CellOutcome | None:
    if word in TRUE_WORDS | FALSE_WORDS:
        return CellOutcome.ANSWERED if word in TRUE_WORDS else CellOutcome.NOT_OK
    return None if word else CellOutcome.UNKNOWN


def of_status(word: str) -> CellOutcome | None:
    word = STATUS_PREFIX.sub("", word)
    if http := HTTP_STATUS.fullmatch(word):
        return of_http_status(int(http[1]))
    return next((outcome for pattern, outcome in _STATUS_WORDS if re.search(pattern, word)), None)
