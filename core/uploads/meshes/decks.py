"""Cuts the input decks of finite-element tools down to what meshio can read: nodes and elements."""

import re

import numpy as np

from core.arrays import Array
from core.errors import InputError

# meshio knows few of Abaqus's element names, and only the shape matters here.
_ABAQUS_SHAPES = {
    rb"[A-Z]*C3D(4|6|8|10|20)": rb"C3D\1",
    rb"(?:CP[SE]|D?CAX|[DA]C2D|D?S|M3D|R3D)[48]": rb"S4",
    rb"(?:CP[SE]|D?CAX|[DA]C2D|D?S|STRI|M3D|R3D)[36]": rb"S3",
    rb"B[23][123]|T[23]D2|DC1D2": rb"B31",
}
_CORNERS = {b"S4": 4, b"S3": 3}


def abaqus_mesh(deck: bytes) -> tuple[bytes, Array]:
    """A deck with one block of nodes and the elements alone, and the nodes' numbers. No *INCLUDE is left."""
    nodes, elements = [], []
    text = re.sub(rb"(?m)^\*\*.*\n?", b"", deck.replace(b"\r", b"").upper())
    for block in text.split(b"*")[1:]:
        header, *lines = (line.strip() for line in block.strip().split(b"\n"))
        keyword, lines = header.partition(b",")[0].strip(), list(filter(None, lines))
        if keyword == b"NODE":
            nodes += [[*line.rstrip(b",").split(b","), b"0", b"0"][:4] for line in lines]
        elif keyword == b"ELEMENT" and (shape := _shape(header)):
            if shape in _CORNERS:
                lines = [b",".join(line.split(b",")[: 1 + _CORNERS[shape]]) for line in lines]
            elif shape == b"B31":  # a beam's ends are its first node and, with three, its last
                lines = [_ends(line.rstrip(b",").split(b","), header) for line in lines]
            elements += [b"*ELEMENT, TYPE=" + shape, *lines]
    numbers = np.array([int(node[0]) for node in nodes], np.int64)
    if len(np.unique(numbers)) < len(numbers):
        raise InputError("Its parts use the same node numbers. Write the deck without parts and assemblies.")
    return b"\n".join([b"*NODE", *map(b",".join, nodes), *elements, b""]), numbers


def _shape(header: bytes) -> bytes | None:
    for pattern, shape in _ABAQUS_SHAPES.items():
        if found := re.search(rb"TYPE\s*=\s*(?:%s)" % pattern, header):
            return found.expand(shape)
    return None


def _ends(element: list[bytes], header: bytes) -> bytes:
    return b",".join([*element[:2], element[3 if re.search(rb"=\s*B[23]2", header) else 2]])


def nastran_mesh(deck: bytes) -> bytes:
    """Bulk data often comes without the lines that open and close it."""
    return (b"" if b"BEGIN BULK" in deck else b"BEGIN BULK\n") + deck + b"\nENDDATA\n"
