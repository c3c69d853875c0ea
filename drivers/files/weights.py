"""Beamforming weights from a user's file: a row for each element, a column for each group."""

from pathlib import Path

import numpy as np

from trtc_hw.arrays import ComplexArray, complex_array
from trtc_hw.drivers.files.channels import in_named_order
from trtc_hw.drivers.files.kinds import ROW_LABELS, Document, open_document
from trtc_hw.drivers.files.parsing.columns import read_signals, words
from trtc_hw.drivers.files.parsing.table import Table, counts_up, table_of_numbers
from trtc_hw.drivers.files.parsing.text import LineError, quoted, reading
from trtc_hw.drivers.files.parsing.workspace import (
    ARRAY_SUFFIXES,
    check_has_variables,
    read_workspace,
    with_parts_joined,
    without_spare_axes,
)
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit

LIST_COLUMNS = ("tile", "group", "re_root_w", "im_root_w")  # of a run folder's weights.csv
_ELEMENT_LABELS = {"element", "elements", "tile", "cell", "index"}
_FORMS = (
    "Weights are a matrix with a row for each element and a column for each group, or a list with "
    f"the columns {', '.join(LIST_COLUMNS)}"
)


def read_weights(
    path: str | Path,
    elements: int,
    groups: int,
    *,
    variable: str | None = None,
    sheet: str | None = None,
) -> ComplexArray:
    """The `elements` x `groups` weights in a CSV, Excel, .npy, .npz or .mat file, in root watts.

    A table holds that matrix, or lists the weights as a run folder's weights.csv does. `variable`
    chooses among the arrays of a .mat or .npz file, and `sheet` among a workbook's sheets.
    """
    with reading(path) as file:
        check_has_variables(file, variable)
        if file.suffix.lower() in ARRAY_SUFFIXES and sheet is None:
            workspace = with_parts_joined(read_workspace(file, variable), variable)
            name = workspace.choose(variable, lambda array: array.shape == (elements, groups))
            weights = without_spare_axes(workspace.arrays[name])
        else:
            weights = _from_document(open_document(file, "channels", sheet), elements, groups)
        if groups == 1 and weights.shape in ((elements,), (1, elements)):
            weights = weights.reshape(elements, 1)
        if weights.shape != (elements, groups):
            hint = "; transpose them" if weights.shape == (groups, elements) else ""
            raise InputError(
                f"the weights must have the shape {(elements, groups)}, a row for each element or "
                f"tile and a column for each group, but theirs is {weights.shape}{hint}"
            )
        return complex_array("the weights", weights)


def _check_size(names: list[str], rows: int) -> None:
    check_limit("weights (rows x columns)", rows * len(names), MAX_ELEMENTS * MAX_USERS)


def _from_document(document: Document, elements: int, groups: int) -> ComplexArray:
    if document.kind in ("sweep", "spectrum", "pattern_log", "cell_table", "settings"):
        raise InputError(f"it holds other data than weights. {_FORMS}")
    table = table_of_numbers(document.text, _check_size)
    names = [words(name) for name in table.names]
    if ["group"] not in names:
        return _from_matrix(table)
    if missing := [name for name in LIST_COLUMNS if words(name) not in names]:
        raise LineError(table.header_line, f"it has no column {quoted(missing[0])}. {_FORMS}")
    return _from_list(table, [names.index(words(name)) for name in LIST_COLUMNS], elements, groups)


def _from_matrix(table: Table) -> ComplexArray:
    columns = []
    for column, name in enumerate(" ".join(words(name)) for name in table.names):
        from_pandas = column == 0 and not name and any(table.names)  # Its index has no name.
        if name in _ELEMENT_LABELS or from_pandas:
            if not counts_up(table.cells(column)):
                raise LineError(table.header_line, "list the elements once each, in order")
        elif name not in ROW_LABELS:
            columns.append(column)
    signals = in_named_order(read_signals(table, columns))
    for signal in signals:
        if not signal.has_phase:
            name = table.names[signal.columns[0]]
            raise LineError(table.header_line, f"column {quoted(name)} has no phase beside it")
    return np.array([signal.values for signal in signals]).T


def _from_list(table: Table, columns: list[int], elements: int, groups: int) -> ComplexArray:
    weights = np.full((elements, groups), np.nan, complex)
    for line, tile, group, real, imaginary in zip(
        table.lines, *map(table.reals, columns), strict=True
    ):
        if not (0 <= tile < elements and 0 <= group < groups) or tile % 1 or group % 1:
            raise LineError(
                line,
                f"there is no tile {tile:g} in group {group:g}: the result has {elements} tiles "
                f"and {groups} group(s), counted from 0",
            )
        if not np.isnan(weights[int(tile), int(group)]):
            raise LineError(line, f"tile {tile:g} of group {group:g} is given twice")
        weights[int(tile), int(group)] = complex(real, imaginary)
    for tile, group in np.argwhere(np.isnan(weights))[:1]:
        raise InputError(f"it has no weight for tile {tile} of group {group}")
    return weights
