"""XDMF files put each value of the result at the right point.

One reader is written here from the format's description. VTK's, which ParaView uses, is tried where it is installed.
"""

import importlib.util
import unittest
from xml.etree import ElementTree

import h5py
import numpy as np

from support import CommandTest


def read_item(item, folder):
    shape = [int(n) for n in item.get("Dimensions").split()]
    if item.get("ItemType") == "HyperSlab":
        selection, source = (read_item(child, folder) for child in item)
        return source[tuple(slice(a, a + step * n, step) for a, step, n in selection.astype(int).T)].reshape(shape)
    if item.get("Format") == "XML":
        return np.array(item.text.split(), float).reshape(shape)
    name, dataset = item.text.rsplit(":", 1)
    with h5py.File(folder / name) as file:
        assert list(file[dataset].shape) == shape
        return file[dataset][()]


def read_plainly(path, step):
    """The points, x first, and the fields at them."""
    grid = ElementTree.parse(path).find(f"Domain/Grid/Grid/Time[@Value='{step}']/..")
    origin, spacing = (read_item(item, path.parent) for item in grid.find("Geometry"))
    indices = np.indices([int(n) for n in grid.find("Topology").get("Dimensions").split()]).reshape(3, -1).T
    values = {field.get("Name"): read_item(field[0], path.parent).ravel() for field in grid.findall("Attribute")}
    return (origin + indices * spacing)[:, ::-1], values


def read_with_vtk(path, step):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateTimeStep(step)
    image = reader.GetOutputDataObject(0)
    arrays = [image.GetPointData().GetArray(i) for i in range(image.GetPointData().GetNumberOfArrays())]
    points = np.array([image.GetPoint(i) for i in range(image.GetNumberOfPoints())])
    return points, {array.GetName(): vtk_to_numpy(array) for array in arrays}


HAS_VTK = importlib.util.find_spec("vtkmodules") and importlib.util.find_spec("vtkmodules.vtkIOXdmf2")
READERS = [read_plainly, read_with_vtk] if HAS_VTK else [read_plainly]


def height(points, sample):
    return 30 + sample + points @ [1.0, 2.0, 4.0]


class Xdmf(CommandTest):
    def expect(self, words, axes):
        """The truth is a known function of position; `axes` holds the coordinates along x, y and z."""
        padded = np.meshgrid(*(axes + [np.zeros(1)] * 2)[2::-1], indexing="ij")
        points = np.stack(padded[::-1], axis=-1).reshape([len(axis) for axis in axes[::-1]] + [3])
        self.write("data.h5", {"truth": [height(points, 0), height(points, 1)]})
        self.write("test.h5", {"truth": [height(points, 2)]})
        out = self.result(f"invert -data data.h5 -validate test.h5 -measurements 2 -penalties l2 -alpha 1e-3 {words}",
                          output="a & é.h5")
        for reader in READERS:
            for step, (group, sample) in enumerate((("", 0), ("", 1), ("validation/", 0))):
                where, values = reader(self.folder / "a & é.xdmf", step)
                self.assert_close(where, points, 1e-12)
                self.assert_close(values["truth"], height(where, step), 1e-12)
                self.assert_close(values["control"], out[group + "control"][sample], 0)
                self.assert_close(values["state"], out[group + "state"][sample], 0)
                self.assert_close(values["observations"], out[group + "observations"][sample, 0], 0)

    def test_interior_points_in_each_dimension(self):
        axes = [np.linspace(-side / 2, side / 2, n + 2)[1:-1] for side, n in ((3, 6), (2, 4), (5, 3))]
        self.expect("-dim 1 -sides 3", axes[:1])
        self.expect("-sides 3,2", axes[:2])
        self.expect("-sides 3,2,5", axes)

    def test_vertices(self):
        self.expect("-model bilinear -sides 4,2 -control_max 50", [np.linspace(-2, 2, 6), np.linspace(-1, 1, 4)])


if __name__ == "__main__":
    unittest.main()
