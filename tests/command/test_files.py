"""Files as people write them give the result of a clean file, and nothing on disk is lost."""

import os
import resource
import unittest

import h5py
import numpy as np

from support import CommandTest, csr, grid_data, linear_model, load, matrix_data, store

INVERT = "invert -alpha 1e-4,2e-4,3e-4"
MODEL = linear_model((7, 9))
DATA = {name: np.round(40 * value) for name, value in grid_data().items()}  # exact in every type below


class OrdinaryFiles(CommandTest):
    def expect(self, data, name="data.h5", ranks=1, output="out.h5"):
        out = self.result(f"{INVERT} -data '{name}'", ranks, output=output)
        self.assertEqual(out["control"].shape, data["truth"].shape)
        self.assert_close(out["control"], MODEL.invert([1e-4, 2e-4, 3e-4], data["observations"]), 1e-5)
        self.assert_close(out["loss"], MODEL.losses([1e-4, 2e-4, 3e-4], **data).mean(), 1e-4)

    def test_any_type_byte_order_and_compression(self):
        for truth, observations in (({"dtype": "f4", "compression": "lzf"}, {"dtype": ">f8", "chunks": (1, 2, 3, 4)}),
                                    ({"dtype": "u1"}, {"dtype": ">i2", "compression": "gzip", "shuffle": True}),
                                    ({"dtype": "f2", "fletcher32": True}, {"dtype": "i8", "compression": "lzf"})):
            with h5py.File(self.folder / "data.h5", "w") as file:
                file.create_dataset("truth", data=DATA["truth"], **truth)
                file.create_dataset("observations", data=DATA["observations"], **observations)
            self.expect(DATA)

    def test_a_boolean_truth(self):
        data = {**DATA, "truth": DATA["truth"] > 100}
        self.write("data.h5", data)
        self.expect(data)

    def test_a_user_block_other_datasets_and_an_awkward_path_in_parallel(self):
        folder = self.folder / "relevés: 50%" / ("long " * 45 + "name")
        folder.mkdir(parents=True)
        with h5py.File(folder / "mes données.h5", "w", userblock_size=1024, libver="latest") as file:
            store(file, DATA, compression="gzip", chunks=True)
            store(file, {"model": "a boat", "alpha": [np.nan], "format_version": 7, "notes": {"truth": [1, 2]}})
        self.expect(DATA, folder / "mes données.h5", ranks=3, output=str(folder / "résultat final.h5"))

    def test_leading_axes_may_be_left_out(self):
        truth, observations = DATA["truth"], DATA["observations"]
        for samples, repeats, stored in ((1, 1, (truth[0], observations[0, 0])), (1, 2, (truth[0], observations[0])),
                                         (2, 1, (truth, observations[:, 0]))):
            self.write("data.h5", dict(zip(("truth", "observations"), stored)))
            self.expect({"truth": truth[:samples], "observations": observations[:samples, :repeats]})

    def test_other_units_only_rescale_the_result(self):
        results = {}
        for unit in (1.0, 1e-15, 1e15):
            self.write("data.h5", {name: unit * value for name, value in DATA.items()})
            results[unit] = out = self.result("learn -data data.h5")
            self.assert_close(out["alpha"], results[1]["alpha"], 1e-3)
            self.assert_close(out["control"], unit * results[1]["control"], 1e-4)
            self.assert_close(out["loss"], unit**2 * results[1]["loss"], 1e-6)

    def test_matrices_dense_or_csr_unsorted_and_with_repeats(self):
        data, model = matrix_data()

        def untidy(matrix, width):
            """Each row backwards, and each entry in two halves."""
            tidy = csr(matrix[:, ::-1])
            return {**tidy, "data": np.repeat(tidy["data"] / 2, 2), "indptr": (2 * tidy["indptr"]).astype(width),
                    "indices": np.repeat(matrix.shape[1] - 1 - tidy["indices"], 2).astype(width)}

        mixed = {**data, "A": untidy(data["A"], "i8"), "C": untidy(data["C"], "i4"), "K/slope": csr(data["K/slope"])}
        for content, ranks in ((data, 1), (mixed, 1), (mixed, 3)):
            self.write("data.h5", content)
            out = self.result("invert -model matrix -data data.h5 -alpha 0.01,0.1", ranks)
            self.assert_close(out["control"], model.invert([0.01, 0.1], data["observations"]), 1e-5)
        self.assertEqual(list(self.folder.glob("*.xdmf")), [])


class NothingLost(CommandTest):
    def setUp(self):
        super().setUp()
        self.write("data.h5", DATA)

    def test_an_input_is_never_the_output(self):
        (self.folder / "link.h5").symlink_to("data.h5")
        os.link(self.folder / "data.h5", self.folder / "twin.xdmf")
        self.refuse("learn -data data.h5 -output ./link.h5", "link.h5", "same file as -data")
        self.refuse("learn -validate data.h5 -output twin.h5", "twin.xdmf", "same file as -validate")
        self.refuse("invert -weights data.h5 -output data.h5", "same file as -weights")
        self.refuse("learn -data data.h5 -checkpoint data.h5", "-checkpoint", "same file as -data")
        self.refuse("learn -output new.h5 -checkpoint ./new.h5", "same file as -checkpoint")

    def test_an_output_that_cannot_be_written_is_refused_before_the_solve(self):
        (self.folder / "folder").mkdir()
        os.mkfifo(self.folder / "pipe")
        for output, cause in (("absent/out.h5", "directory"), ("folder", "directory"), ("pipe", "pipe")):
            self.refuse(f"learn -output {output}", output, "cannot be written", cause)
            self.assertEqual(self.stdout, "")

    def test_a_full_disk_leaves_the_earlier_result_and_prints_the_weights(self):
        self.result("learn -data data.h5")
        limit = 8 << 20  # MPI's own files must fit
        self.refuse("learn -n 40 -measurements 800 -output out.h5", "out.h5", "cannot be written",
                    preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
        self.assertIn("weights", self.stdout)

    def test_a_replaced_result_keeps_its_link_and_permissions(self):
        self.write("private.h5", {})
        (self.folder / "private.h5").chmod(0o600)
        (self.folder / "out.h5").symlink_to("private.h5")
        self.result(f"{INVERT} -data data.h5")
        self.assertIn("control", load(self.folder / "private.h5"))
        self.assertEqual((self.folder / "private.h5").stat().st_mode & 0o777, 0o600)


if __name__ == "__main__":
    unittest.main()
