"""This module reads what pandas' `to_hdf` writes. Reading it with pandas would unpickle its attributes."""

import contextlib
import pickletools
from collections.abc import Iterator
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_columns import column_label, table_channels
from qdot_lightning.io.readers.channels.from_variables import Variable
from qdot_lightning.io.readers.channels.patterns import is_row_number
from qdot_lightning.io.readers.core import Channel, Label, Matrix, Options
from qdot_lightning.io.readers.core.channel import skipped, with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.metadata import plain

_Named = tuple[object, np.ndarray]
_INDEX = object()  # This stands for the name of an index that has none.


def pandas_channels(variables: list[Variable], options: Options) -> list[Channel]:
    keys = dict.fromkeys(v.group for v in variables if "pandas_type" in v.array.parent.attrs)
    channels, refusals = [], []
    for key in keys:
        nodes = {v.path.rpartition("/")[2]: v for v in variables if v.group == key}
        require_loadable(sum(node.size * node.array.dtype.itemsize for node in nodes.values()))
        index, named = _table(nodes["table"]) if "table" in nodes else _fixed(nodes)
        group = key if len(keys) > 1 else ""
        index = [(name, values) for name, values in index if name is not _INDEX or not is_row_number(values)]
        columns = [(_index_label(name).within(group), values) for name, values in index]
        columns += [(column_label(name, i, group=group), values) for i, (name, values) in enumerate(named)]
        try:
            channels += table_channels([(label, Matrix.of(values)) for label, values in columns], [], options)
        except QdotError as refusal:
            refusals.append(f"{key!r} {refusal}")
    if not channels:
        raise QdotError(f"holds no pandas table with a signal ({'; '.join(refusals[:1])})")
    return with_notes(channels, skipped([f"a table: {refusal}" for refusal in refusals]))


def _index_label(name: object) -> Label:
    return Label("the index") if name is _INDEX else Label.parse(str(name))


def _table(table: Variable) -> tuple[list[_Named], list[_Named]]:
    """Return the index and the columns of format="table", which is one record array with a field for each block."""
    records = table.array[()]
    columns: dict[object, np.ndarray] = {}
    info = list(_constants(table, "info"))
    name = info[info.index("index_name") + 1] if "index_name" in info else None
    for field in records.dtype.names[1:]:
        block = _typed(records[field].reshape(len(records), -1), table.attribute(f"{field}_dtype"))
        if table.attribute(f"{field}_meta") == "category":  # Its numbers are only codes.
            block = block.astype(object)
        names = list(_constants(table, f"{field}_kind"))
        names = names if len(names) == block.shape[1] else [f"{field} {i + 1}" for i in range(block.shape[1])]
        columns.update(zip(names, block.T, strict=True))
    order = list(_constants(table, "non_index_axes"))[1:]
    index = _typed(records[records.dtype.names[0]], table.attribute("index_kind"))
    return [(name or _INDEX, index)], _in_order(columns, order)


def _fixed(nodes: dict[str, Variable]) -> tuple[list[_Named], list[_Named]]:
    """Return the index and the columns of format="fixed", which has an array for each block and one for its names."""

    def load(name: str, type_attribute: str = "kind") -> np.ndarray:
        node = nodes[name]
        is_pickled = node.array.dtype.kind == "O"
        return np.zeros(0, object) if is_pickled else _typed(node.array[()], node.attribute(type_attribute))

    def own_name(item: Any) -> object:
        name = plain(item.attrs.get("name"))
        return name if isinstance(name, str) and name != "N." else _INDEX  # "N." is a pickled None.

    rows = "index" if "values" in nodes else "axis1"
    index = [(own_name(nodes[rows].array), load(rows))] if rows in nodes else []
    while (level := f"{rows}_level{len(index)}") in nodes:
        index.append((own_name(nodes[level].array), load(level)[load(f"{rows}_label{len(index)}")]))
    if "values" in nodes:
        name = own_name(nodes["values"].array.parent)
        return index, [("values" if name is _INDEX else name, load("values", "value_type"))]
    columns: dict[object, np.ndarray] = {}
    for stem in (name.removesuffix("_values") for name in nodes if name.endswith("_values")):
        block = load(f"{stem}_values", "value_type")
        names = list(map(plain, load(f"{stem}_items"))) if f"{stem}_items" in nodes else []
        names = names or [f"{stem} {i + 1}" for i in range(block.shape[-1])]
        columns.update((name, block[:, i] if block.ndim == 2 else block) for i, name in enumerate(names))
    return index, _in_order(columns, list(map(plain, load("axis0"))) if "axis0" in nodes else [])


def _in_order(columns: dict[object, np.ndarray], order: list[object]) -> list[_Named]:
    places = {name: place for place, name in enumerate(order)}
    return sorted(columns.items(), key=lambda column: places.get(column[0], len(places)))


def _typed(values: np.ndarray, kind: object) -> np.ndarray:
    """Restore dates and durations, which are stored as integers beside a type such as "datetime64[us, UTC]"."""
    base, _, unit = str(kind).rstrip("]").partition("[")
    is_time = base in ("datetime64", "timedelta64") and values.dtype.kind == "i"
    return values.astype(f"{base}[{unit.partition(',')[0] or 'ns'}]") if is_time else values


def _constants(node: Variable, attribute: str) -> Iterator[object]:
    """Yield the texts and numbers in a pickled attribute, from its listing. Nothing in it is run or built."""
    pickled = dict(reversed(node.attributes + node.inherited)).get(attribute)
    with contextlib.suppress(ValueError):
        for operation, argument, _ in pickletools.genops(
            bytes(pickled) if isinstance(pickled, bytes) else b""
        ):
            if "GET" in operation.name:
                yield None
            elif argument is not None and "PUT" not in operation.name:
                yield argument
