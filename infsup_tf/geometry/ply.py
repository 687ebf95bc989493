"""Reads the vertices and the polygons of a PLY file. trimesh would cut every polygon into a fan,
and refuses a binary file whose polygons differ in size."""

import re
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from infsup_tf.common.arguments import Array

_NAMES = "char uchar short ushort int uint float double"
_OTHER_NAMES = "int8 uint8 int16 uint16 int32 uint32 float32 float64"
_CODES = {
    name: code
    for names in (_NAMES, _OTHER_NAMES)
    for name, code in zip(names.split(), "bBhHiIfd", strict=True)
} | {"int64": "q", "uint64": "Q"}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class Property(NamedTuple):
    """Its codes are those of `struct`. Only a list has one for its length."""

    name: str
    code: str
    length_code: str = ""


def read_ply(content: bytes) -> tuple[Array, Sequence[Any]]:
    """Returns the vertices (n, 3) and the polygons, from a file whose header is in lower case and
    has plain line ends."""
    header, mark, body = content.partition(b"end_header\n")
    if not (mark and (kind := re.search(r"(?m)^format (\w+)", text := header.decode()))):
        raise ValueError("it has no whole header")
    order, is_text = _ORDERS[kind[1]], kind[1] == "ascii"
    if is_text:  # which then reads as a binary file of doubles
        body = np.array(body.split(), float).tobytes()
    elements: dict[str, dict[str, Any]] = {}
    offset = 0
    for element in re.split(r"(?m)^element ", text)[1:]:
        name, count = element.split()[:2]
        properties = []
        for line in re.findall(r"(?m)^property (?:list )?(.*)", element):
            *types, label = line.split()
            codes = ["d" if is_text else _CODES[own] for own in reversed(types)]
            properties.append(Property(label, *codes))
        elements[name], offset = _read_element(body, offset, int(count), properties, order)
    vertices, faces = elements["vertex"], elements.get("face", {})
    polygons = faces.get("vertex_indices", faces.get("vertex_index", []))
    return np.column_stack([vertices[axis] for axis in "xyz"]).astype(float), polygons


def _read_element(
    body: bytes, offset: int, count: int, properties: list[Property], order: str
) -> tuple[dict[str, Any], int]:
    """Returns each property's column, and the offset of the next element."""
    if not count:
        return {own.name: [] for own in properties}, offset
    first, _ = _read_row(body, offset, properties, order)
    fields: list[Any] = []
    for own, value in zip(properties, first, strict=True):
        fields += [(f"length of {own.name}", order + own.length_code)] * bool(own.length_code)
        fields.append((own.name, order + own.code, np.shape(value)))
    if (end := offset + count * np.dtype(fields).itemsize) <= len(body):
        table = np.frombuffer(body, fields, count, offset)
        lengths = [table[f"length of {own.name}"] for own in properties if own.length_code]
        if all((own == own[0]).all() for own in lengths):
            return {own.name: table[own.name] for own in properties}, end
    rows = []
    for _ in range(count):
        row, offset = _read_row(body, offset, properties, order)
        rows.append(row)
    return {own.name: [row[k] for row in rows] for k, own in enumerate(properties)}, offset


def _read_row(
    body: bytes, offset: int, properties: list[Property], order: str
) -> tuple[list[Any], int]:
    row: list[Any] = []
    try:
        for own in properties:
            code = order + (own.length_code or own.code)
            (value,) = struct.unpack_from(code, body, offset)
            offset += struct.calcsize(code)
            if own.length_code:
                code = f"{order}{int(value)}{own.code}"
                value = struct.unpack_from(code, body, offset)
                offset += struct.calcsize(code)
            row.append(value)
    except struct.error:
        raise ValueError("it is cut short") from None
    return row, offset
