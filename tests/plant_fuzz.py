"""Loads mutated plant files, in a process of its own: ``plant_fuzz.py FOLDER COUNT``."""

import io
import random
import resource
import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import scpdecomp as scp

plain = {"A": -np.eye(3), "B": np.ones((3, 1)), "C": np.ones((1, 3)), "Ts": 0.0}
rich = plain | {"A": sp.csc_array(plain["A"]), "note": "text", "more": {"cells": np.array([1, "a"], object), "z": 1j}}
samples = [io.BytesIO() for _ in range(6)]
for file, variables in zip(samples, (plain, rich, {"plant": plain})):
    scipy.io.savemat(file, variables)
scipy.io.savemat(samples[3], rich, do_compression=True)
scipy.io.savemat(samples[4], plain | {"A": rich["A"]}, format="4")
np.savez(samples[5], **plain)

path, rng, loaded = Path(sys.argv[1]) / "plant", random.Random(0), 0
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
for k in range(int(sys.argv[2])):
    data = bytearray(samples[k % 6].getvalue())
    for _ in range(rng.randint(1, 3) * (k >= 6)):
        at = rng.randrange(len(data))
        data[at : at + rng.choice([1, 1, 1, 1, 8])] = bytes([rng.choice([0, 1, 14, 127, 255, rng.randrange(256)])])
    path.write_bytes(data)
    try:
        scp.feedback.Plant.load(path)
        loaded += 1
    except scp.ModelError:
        assert k >= 6
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < peak + 1_000_000
print(loaded, "loaded")
