"""Write one set of arrays in each format, with libraries other than the product's writer."""

import warnings

import h5py
import numpy as np
import scipy.io
import torch

with warnings.catch_warnings(action="ignore"):  # it sets a deprecated option of pandas
    import matio


def _hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            file[name] = value


def _torch(path, arrays, **options):
    torch.save({name: v if isinstance(v, str) else torch.tensor(v) for name, v in arrays.items()}, path, **options)


def _matlab73(path, arrays):
    matio.save_to_mat(path, {name: np.atleast_1d(value) for name, value in arrays.items()}, version="v7.3")


WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "zip.pt": _torch,
    "legacy.pt": lambda path, arrays: _torch(path, arrays, _use_new_zipfile_serialization=False),
    "plain.h5": _hdf5,
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": _matlab73,
}


def write(folder, kind, **arrays):
    path = folder / kind
    WRITERS[kind](path, arrays)
    return path


def real_form(h):
    return np.block([[h.real, -h.imag], [h.imag, h.real]])


def cells(items):
    """A MATLAB cell array of one row."""
    row = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        row[0, place] = item
    return row


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def transmit(h, vectors, n0=1e-4, qam=16, seed=1):
    """`y` and the unit-energy symbols, of batch shape `vectors`."""
    side = int(np.sqrt(qam))
    levels = 2 * np.random.default_rng(seed).integers(side, size=(2, *vectors, h.shape[-1])) + 1 - side
    sent = (levels[0] + 1j * levels[1]) / np.sqrt(2 * (qam - 1) / 3)
    return (h @ sent[..., None])[..., 0] + np.sqrt(n0) * gaussian(*vectors, h.shape[-2], seed=seed + 1), sent
