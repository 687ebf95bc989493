"""Reads STL, OBJ and PLY files, after putting right what a parser would trip over."""

import codecs
import io
import re

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.common.atomic import PathLike, local_path
from infsup_tf.common.errors import ProblemError
from infsup_tf.geometry.flat_faces import triangles_of
from infsup_tf.geometry.ply import read_ply

KINDS = ("stl", "obj", "ply")
_MOST_BYTES = 1_000_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEADER, _FACET = 84, 50  # bytes of a binary STL


def read_mesh(path: PathLike) -> tuple[Array, Array]:
    """Vertices (n, 3) and faces (m, 3), as the file has them."""
    file = local_path(path)
    if (kind := file.suffix[1:].lower()) not in KINDS:
        raise ProblemError(f"A mesh file must end in .stl, .obj or .ply. Received: {path}")
    try:
        import trimesh
    except ImportError as error:
        raise ImportError('Reading a mesh needs trimesh: pip install "infsup-tf[mesh]"') from error
    if file.stat().st_size > _MOST_BYTES:
        raise ProblemError(
            f"{path} is larger than {_MOST_BYTES / 1e9:g} GB. Export it more coarsely."
        )
    content = file.read_bytes()
    try:
        if not content.strip():
            raise ValueError("it is empty")
        if kind == "stl":
            mesh = trimesh.load_mesh(io.BytesIO(_plain_stl(content)), kind, process=False)
            vertices, faces = np.array(mesh.vertices, float), np.array(mesh.faces)
        else:
            vertices, polygons = (
                _read_obj(content) if kind == "obj" else read_ply(_plain_ply(content))
            )
            faces = triangles_of(vertices, polygons)
        if not len(faces):
            raise ValueError("it has no triangles")
    except Exception as error:
        raise ProblemError(
            f"{path} cannot be read as {kind.upper()}: {error!s:.200}. Export it again."
        ) from error
    return vertices, faces


def _text(content: bytes) -> bytes:
    """In ASCII, with plain line ends and single spaces. Only names and comments hold more."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not encoding and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding or "utf-8", "replace").replace("\ufeff", "").replace("\xa0", " ")
    lines = text.encode("ascii", "replace").rstrip(b"\x1a\0").splitlines()
    return b"\n".join(b" ".join(words) for line in lines if (words := line.split())) + b"\n"


def _plain_stl(content: bytes) -> bytes:
    """A binary file may start with "solid" too, so its length decides."""
    size = _HEADER + _FACET * int.from_bytes(content[80:_HEADER], "little")
    if _HEADER < size <= len(content) < size + _FACET:
        return bytes(80) + content[80:size]
    if not re.search(rb"(?i)\bfacet\b", _text(content[:4096])):
        if _HEADER < size <= len(content):
            return bytes(80) + content[80:size]
        raise ValueError(f"it is not text, and has {len(content):,} bytes where {size:,} are due")
    # Names may hold any word, so only the corners are kept. Some programs write decimal commas.
    corners = re.findall(
        rb"(?m)^vertex \S+ \S+ \S+$", text := _text(content).lower().replace(b",", b".")
    )
    if len(corners) != 3 * len(re.findall(rb"(?m)^facet\b", text)):
        raise ValueError(
            "a facet lacks three vertices of three numbers each, so it may be cut short"
        )
    return b"\n".join([b"solid", *corners, b"endsolid"])


def _read_obj(content: bytes) -> tuple[Array, list[list[int]]]:
    """Returns the vertices (n, 3) and the polygons. Textures, normals and groups are left out."""
    text = re.sub(rb" ?#.*", b"", _text(content).lower()).replace(b"\\\n", b" ")
    vertices, polygons = list[list[float]](), list[list[int]]()
    for word, *rest in (line.split() for line in text.splitlines() if line[:2] in (b"v ", b"f ")):
        if word == b"v":
            vertices.append([float(number.replace(b",", b".")) for number in rest[:3]])
        else:  # a negative number counts back from this line
            numbers = (int(corner.partition(b"/")[0]) for corner in rest)
            polygons.append([k - 1 if k > 0 else len(vertices) + k for k in numbers])
    return np.array(vertices).reshape(len(vertices), 3), polygons


def _plain_ply(content: bytes) -> bytes:
    end = re.search(rb"(?i)end_header(\r\n|\r|\n)", content)
    if not (end and re.search(rb"(?i)format\s+binary", content[: end.end()])):
        return _text(content).lower()
    # After a bare carriage return, a line feed would be the first byte of the data.
    stop = end.end() - (end[1] == b"\r\n" and b"\r\n" not in content[: end.start()])
    return _text(content[:stop]).lower() + content[stop:]
