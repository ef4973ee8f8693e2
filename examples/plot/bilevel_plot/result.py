"""Reads from a result file what is to be drawn. Of a 3-D field only the slices are read."""

from dataclasses import dataclass, field
from typing import Optional, Sequence, Union

import h5py
import numpy as np

FORMAT_VERSION = 1
Cut = tuple[Union[int, slice], ...]


class BadInput(Exception):
    """The file or an option is at fault, and the message says how."""


@dataclass
class Field:
    """Values on a line or a plane. Axes are listed as in the picture: horizontal first."""

    values: np.ndarray
    labels: list[str]
    coordinates: list[np.ndarray]
    scattered: bool = False  # the coordinates are those of sensors, one for each value


@dataclass
class Row:
    """One sample, or one slice of it: its "data", "truth", "reconstruction" and "error", as far as there are any."""

    title: str
    fields: dict[str, Field] = field(default_factory=dict)


def open_result(path: str) -> h5py.File:
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else "it is not a readable HDF5 file"
        raise BadInput(f"cannot read {path}: {cause}") from error
    version = file["format_version"][()] if "format_version" in file else None
    if version == FORMAT_VERSION:
        return file
    file.close()
    if version is None:
        raise BadInput(f"{path} has no /format_version, so it is not a result of the bilevel command")
    raise BadInput(f"{path} is of format {version}, and this program reads format {FORMAT_VERSION}")


def text(file: h5py.File, name: str) -> str:
    return file[name].asstr()[()] if name in file else ""


def strings(file: h5py.File, name: str) -> list[str]:
    """The strings of a dataset, fit for labels: matplotlib would take dollar signs for mathematics."""
    return [string.replace("$", r"\$") for string in np.atleast_1d(file[name].asstr()[()])]


class Reader:
    """Cuts samples into rows. `shape` folds fields that have no grid, and `point` is where 3-D slices meet."""

    def __init__(self, file: h5py.File, shape: Optional[Sequence[int]], point: Optional[Sequence[float]]) -> None:
        self.file, self.point = file, point
        self.shape = self.stored_shape()
        if shape:
            if len(self.shape) != 1 or len(shape) > 3 or min(shape) < 1 or np.prod(shape) != self.shape[0]:
                raise BadInput(f"--shape {','.join(map(str, shape))} does not fit fields of shape {self.shape}")
            self.shape = tuple(shape)
        dimension = len(self.shape)
        self.on_grid = "grid" in file and len(file["grid/origin"]) == dimension
        origin = file["grid/origin"][:] if self.on_grid else np.zeros(dimension)
        spacing = file["grid/spacing"][:] if self.on_grid else np.ones(dimension)
        self.coordinates = [first + step * np.arange(n) for first, step, n in zip(origin, spacing, self.shape[::-1])]
        self.labels = list("xyz") if self.on_grid or dimension > 1 else ["index"]
        if point and (dimension != 3 or len(point) != 3):
            raise BadInput(f"--at needs three coordinates and 3-D fields; these fields have the shape {self.shape}")

    def stored_shape(self) -> tuple[int, ...]:
        for name, leading in (("control", 1), ("truth", 1), ("observations", 2)):
            if name in self.file and not (name == "observations" and "sensors" in self.file):
                return self.file[name].shape[leading:]
        return (1,)

    def count(self, group: str) -> int:
        """The number of samples in "/" or in "/validation/"."""
        names = [group + name for name in ("control", "truth", "observations")]
        return next((len(self.file[name]) for name in names if name in self.file), 0)

    def cuts(self) -> list[tuple[str, Cut]]:
        """A title and an index for the whole field, or in 3-D for each of three slices."""
        if len(self.shape) < 3:
            return [("", (slice(None),) * len(self.shape))]
        found: list[tuple[str, Cut]] = []
        for axis in (2, 1, 0):
            along, label = self.coordinates[axis], self.labels[axis]
            position = self.point[axis] if self.point else along[len(along) // 2]
            index = int(np.argmin(abs(along - position)))
            if not abs(along[index] - position) <= np.diff(along).max(initial=0):
                raise BadInput(f"--at: {label} = {position:g} is not between {along[0]:g} and {along[-1]:g}")
            cut: Cut = (*[slice(None)] * (2 - axis), index, *[slice(None)] * axis)
            found.append((f"\n{label} = {along[index].round(12):.3g}", cut))
        return found

    def read(self, dataset: h5py.Dataset, leading: tuple[int, ...], cut: Cut, fold: bool = True) -> Field:
        shown = [axis for axis, index in enumerate(cut[::-1]) if isinstance(index, slice)]
        stored = dataset.shape[len(leading):]
        if stored == self.shape and fold:
            values = dataset[(*leading, *cut)]
        elif stored == (np.prod(self.shape),) and fold:
            values = dataset[leading].reshape(self.shape)[cut]
        else:
            values = dataset[leading].ravel()
            return Field(values, ["index"], [np.arange(values.size)])
        return Field(values, [self.labels[axis] for axis in shown], [self.coordinates[axis] for axis in shown])

    def read_data(self, dataset: h5py.Dataset, sample: int, cut: Cut) -> Field:
        """The mean of the repeats. Sensors in 3-D are projected onto the slice."""
        scattered = "sensors" in self.file
        repeats = [self.read(dataset, (sample, repeat), cut, not scattered) for repeat in range(dataset.shape[1])]
        mean = np.mean([repeat.values for repeat in repeats], axis=0)
        if not scattered:
            return Field(mean, repeats[0].labels, repeats[0].coordinates)
        sensors = self.file["sensors"][:].reshape(mean.size, -1)
        shown = [axis for axis, index in enumerate(cut[::-1]) if isinstance(index, slice)]
        return Field(mean, ["xyz"[axis] for axis in shown], [sensors[:, axis] for axis in shown], scattered=True)

    def rows(self, group: str, sample: int) -> list[Row]:
        kind, count = "sample" if group == "/" else "held-out", self.count(group)
        if not 0 <= sample < count:
            raise BadInput(f"there is no sample {sample} in {group} of {self.file.filename}: it has {count}, from 0 on")
        rows = []
        for where, cut in self.cuts():
            fields = {}
            if group + "observations" in self.file:
                fields["data"] = self.read_data(self.file[group + "observations"], sample, cut)
            for role, name in (("truth", "truth"), ("reconstruction", "control")):
                if group + name in self.file:
                    fields[role] = self.read(self.file[group + name], (sample,), cut)
            if "truth" in fields and "reconstruction" in fields:
                truth = fields["truth"]
                fields["error"] = Field(fields["reconstruction"].values - truth.values, truth.labels, truth.coordinates)
            rows.append(Row(f"{kind} {sample}{where}", fields))
        return rows
