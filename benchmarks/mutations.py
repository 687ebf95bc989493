"""Seeded mutations of the stored fixtures, and what it costs `load` to open or refuse each.

python -m benchmarks.mutations [COUNT]
"""

import io
import json
import resource
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

import infsup_tf as isn

FIXTURES = Path(__file__).parent.parent / "tests" / "fixtures"
MANIFEST = "infsup_tf.json"
JUNK = [None, True, -1, 0, 2, 999, 30_000, 10**9, 10**30, -0.5, 1e308, float("nan"), "", "x"]
JUNK += [[], {}, [[]], [1, 2, 3], [0.5] * 5000, {"$array": "0.npy"}, {"$float": "x"}]


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, compression=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def false_header(shape, descr="<f8"):
    buffer = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


def pick(rng, options):
    return options[rng.integers(len(options))]


def _in_bytes(content, rng):
    """Half of them in the zip's table of contents, which no checksum covers."""
    content, first = bytearray(content), content.find(b"PK\x01\x02") * rng.integers(2)
    at, count = rng.integers(first, len(content)), pick(rng, [1, 1, 2, 4, 100])
    content[at : at + pick(rng, [count, count, 0, len(content)])] = rng.bytes(count)
    return bytes(content)


def _in_array(members, rng):
    names = [name for name in members if name != MANIFEST]
    name, other = pick(rng, names), members[pick(rng, names)]
    array, buffer = np.load(io.BytesIO(members[name])), io.BytesIO()
    flat = array.ravel()
    changed = [flat, flat[:1], flat[:0], array.T, array[..., None], flat[:, None], np.zeros(())]
    changed += [array.real.astype(kind) for kind in (bool, int, complex, "U3")]
    changed += [np.zeros((1, 40_000)), np.zeros((40_000, 1)), np.full_like(array, 99)]
    np.save(buffer, pick(rng, changed))
    shape = pick(rng, [(10**12,), (0, 10**12), (2**28,), (-1,)])
    members[name] = pick(rng, [buffer.getvalue()] * 4 + [other, false_header(shape), b""])


def _in_manifest(members, rng):
    """Each name is as likely as any other, however many entries bear it."""
    manifest, places = json.loads(members[MANIFEST]), {}

    def survey(node, label):
        for key in range(len(node)) if isinstance(node, list) else node:
            own = key if isinstance(key, str) else f"{label}[]"
            places.setdefault(own, []).append((node, key))
            if isinstance(node[key], list | dict):
                survey(node[key], own)

    survey(manifest, "")
    node, key = pick(rng, pick(rng, list(places.values())))
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = pick(rng, JUNK)
    members[MANIFEST] = json.dumps(manifest)


def mutated(path, seed):
    content, rng = path.read_bytes(), np.random.default_rng([5, seed])
    if seed % 4 == 0:
        return _in_bytes(content, rng)
    members = members_of(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (_in_array if seed % 4 == 1 else _in_manifest)(members, rng)
    return zipped(members, pick(rng, [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]))


def opens(path):
    """Whether it does. A file that opens must be usable, and one that does not must say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            solution = isn.load(path)
        except ValueError as error:
            assert path.name in str(error), error
            return False
        x = np.tile(solution.domain.middle, (3, 1))
        given = {variable.name: variable.start for variable in solution._u.inputs.variables}
        shape = (3, len(solution.fields)) if hasattr(solution, "fields") else (3,)
        assert solution(x, **given).shape == solution.multiplier(x, **given).shape == shape
        assert str(solution)
        assert solution.gradient(x, **given).shape == (*shape, x.shape[1])
    return True


def main(count=1000):
    opened, slowest = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mutated.isn")
        for fixture in sorted(FIXTURES.glob("*.isn")):
            for seed in range(int(count)):
                path.write_bytes(mutated(fixture, seed))
                start = time.perf_counter()
                opened.append(opens(path))
                slowest = max(slowest, time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(opened):,} files, {sum(opened):,} opened; at most {slowest:.2f} s, {peak:.2f} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
