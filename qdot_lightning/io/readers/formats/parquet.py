"""This module reads Parquet, with a sample in each row or, in columns of lists, a trace in each row."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.io.readers.channels.from_columns import column_label, table_channels
from qdot_lightning.io.readers.core import Channel, Label, Matrix, Metadata, Options
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.metadata import vertical_unit


def read_parquet(path: Path, options: Options) -> list[Channel]:
    parquet = import_extra("pyarrow.parquet", "parquet", "is a Parquet file, and reading it")
    with parquet.ParquetFile(path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        parts = [group.column(i) for group in groups for i in range(group.num_columns)]
        require_loadable(sum(max(8 * part.num_values, part.total_uncompressed_size) for part in parts))
        # A text that is stored once and repeated in every row could take far more room than that.
        texts = [column.path for column in file.schema if column.physical_type == "BYTE_ARRAY"]
    table = parquet.ParquetFile(path, read_dictionary=texts).read(use_threads=False)
    facts = _metadata(table.schema)
    lists = [column.combine_chunks() for column in table.columns if _is_list(column)]
    lengths = lists[0].value_lengths().fill_null(0).to_numpy() if lists else None
    columns = []
    for position, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        label = column_label(field.name, position, vertical_unit(list(_metadata(field).items())))
        is_index = field.name.startswith("__index_level_")
        columns.append(
            (Label("the index") if is_index else label, _samples(column.combine_chunks(), lengths))
        )
    # pandas keeps an index in even whole steps as no more than its range.
    for index in json.loads(facts.pop("pandas", "{}")).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") and lengths is None:
            columns.append(
                (Label.parse(index["name"]), index["start"] + index["step"] * np.arange(len(table)))
            )
    metadata: Metadata = [*json.loads(facts.pop("PANDAS_ATTRS", "{}")).items(), *facts.items()]
    channels = table_channels([(label, Matrix.of(values)) for label, values in columns], metadata, options)
    if lengths is None:
        return channels
    return [replace(channel, starts=tuple(np.cumsum(lengths[:-1]).tolist())) for channel in channels]


def _metadata(item: Any) -> dict[str, Any]:
    return {k.decode(errors="replace"): v.decode(errors="replace") for k, v in (item.metadata or {}).items()}


def _is_list(column: Any) -> bool:
    return hasattr(column.type, "value_field")


def _samples(column: Any, lengths: np.ndarray | None) -> np.ndarray:
    """Return one value for each sample, or an empty array of objects if the column holds no numbers."""
    if _is_list(column):
        if lengths is None or not np.array_equal(column.value_lengths().fill_null(0).to_numpy(), lengths):
            raise QdotError("has columns of lists whose lengths differ within a row; save them apart")
        return _samples(column.flatten(), None)
    if str(column.type).startswith(("decimal", "bool")):
        column = column.cast("float64")
    if not str(column.type).startswith(
        ("int", "uint", "halffloat", "float", "double", "timestamp", "duration")
    ):
        return np.zeros(0, object)
    values = column.to_numpy(zero_copy_only=False)
    if lengths is None:
        return values
    require_loadable(int(lengths.sum()) * values.itemsize)
    return np.repeat(values, lengths)
