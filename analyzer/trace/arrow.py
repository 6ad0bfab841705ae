"""Arrow's arrays as NumPy's, and the kinds of Arrow type that a trace's columns may have."""

from uuid import UUID

import numpy as np
import pyarrow as pa

from analyzer.support.errors import InputError


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def is_clock(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_duration(kind)


def fixed_width(array: pa.Array) -> pa.Array:
    """Return an array of numbers with plain fixed-width numbers as its storage."""
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.float64(), safe=False) if pa.types.is_decimal(array.type) else array


def to_numpy(array: pa.Array, absent: np.generic) -> np.ndarray:
    """Return the values of a fixed-width array as `absent`'s type, with `absent` for nulls."""
    if pa.types.is_floating(array.type):
        letter = "f"
    else:
        letter = "u" if pa.types.is_unsigned_integer(array.type) else "i"
    validity, data = array.buffers()
    end = array.offset + len(array)
    values = np.frombuffer(data, f"{letter}{array.type.byte_width}", end)[array.offset :]
    with np.errstate(invalid="ignore"):  # A null's slot may hold anything.
        values = values.astype(absent.dtype, copy=False)
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")[array.offset :]
    # `np.where` would mispredict a branch at every other row, so the bits are picked by arithmetic.
    blank = absent.view(f"i{absent.itemsize}")
    picked = values.view(blank.dtype) ^ blank
    picked *= valid.view(bool)
    picked ^= blank
    return np.asarray(picked.view(absent.dtype))


def dictionary_encoded(array: pa.Array, source: str) -> tuple[list[str], np.ndarray]:
    """Return the array's words, and each row's index into them. A null is the empty word, which is last."""
    if pa.types.is_null(array.type):
        return [""], np.zeros(len(array), np.int32)
    if array.type == pa.uuid():
        array = array.storage.dictionary_encode()
        words = [str(UUID(bytes=value)) for value in array.dictionary.to_pylist()]
        return [*words, ""], to_numpy(array.indices, np.int32(len(words)))
    if pa.types.is_string_view(array.type):
        array = array.cast(pa.large_string())
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    try:
        words = [_as_text(value) for value in array.dictionary.to_pylist()]
    except UnicodeDecodeError:
        raise InputError(source, "a node or event name is not UTF-8 text") from None
    return [*words, ""], to_numpy(array.indices, np.int32(len(words)))


def _as_text(value: object) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):  # pandas stores integers that have nulls among them as floats.
        return str(value).removesuffix(".0")
    return value.decode() if isinstance(value, bytes) else str(value)
