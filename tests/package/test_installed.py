"""An installed prefix, after it has been moved, serves the command and downstream programs."""

import os
import re
import unittest

from prefix import BUILD, COMPILERS, DOWNSTREAM, SOURCE, WARNINGS, PrefixTest

TUTORIALS = SOURCE / "examples/tutorials"


class MovedPrefix(PrefixTest):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.install(BUILD)
        if not (cls.prefix / "lib/libbilevel.so").exists():
            raise unittest.SkipTest("test_distribution.py covers the static library")

    def test_the_commands_learn_and_draw(self):
        self.assert_learns_the_example()
        self.call(self.prefix / "bin/bilevel-plot", "result.h5")
        self.assertEqual((self.folder / "result.png").read_bytes()[1:4], b"PNG")

    def test_nothing_refers_to_the_checkout(self):
        for path in [*self.prefix.rglob("*.pc"), *self.prefix.rglob("*.cmake")]:
            self.assertNotIn(f"{SOURCE}/", path.read_text(), path)
        for path in [self.prefix / "bin/bilevel", *self.prefix.rglob("*.so")]:
            self.assertNotIn(str(BUILD), self.call("readelf", "--dynamic", path), path)

    def test_pkg_config_is_enough_for_c_and_cxx(self):
        for compiler in ("cc", "c++"):
            with self.subTest(compiler):
                version = self.call(self.compile(compiler, DOWNSTREAM / "use.c"), "linear")
                self.assertEqual(version.split(), self.pkg_config("--modversion"))

    def test_find_package_serves_a_program_and_a_plugin(self):
        build = self.build_downstream("found", f"-DCMAKE_PREFIX_PATH={self.prefix}")
        self.call(build / "use", "linear")
        self.assertEqual(self.learn("-plugin", build / "libdenoise.so", "-noise", 1), ["size"])

    def test_a_plugin_loads_unless_it_is_for_another_abi(self):
        flags = self.pkg_config("--cflags", "--libs")
        self.assertEqual(self.learn("-plugin", self.compile_plugin("same.so", *flags), "-noise", 1), ["size"])
        other = self.compile_plugin("other.so", "-DNEXT_MAJOR_VERSION", *flags)
        message = self.call(self.prefix / "bin/bilevel", "learn", "-plugin", other, "-output", "refused.h5", status=2)
        self.assertRegex(message, r"other\.so.*(ABI|built for)")
        self.assertFalse((self.folder / "refused.h5").exists())

    def test_the_cxx_and_split_communicator_examples_run(self):
        for compiler, pattern, ranks in (("c++", "*.cpp", 2), ("cc", "*split*.c", 3)):
            with self.subTest(pattern):
                [source] = TUTORIALS.glob(pattern)
                self.call(os.environ["MPIEXEC"], "-n", ranks, self.compile(compiler, source))

    def test_each_header_compiles_alone(self):
        flags = self.pkg_config("--cflags")
        for header in (SOURCE / "include").rglob("*.h"):
            for suffix, compiler in COMPILERS.items():
                with self.subTest(header=header.name, language=suffix):
                    source = self.folder / f"alone.{suffix}"
                    source.write_text(f"#include <{header.relative_to(SOURCE / 'include')}>\nextern int unused;\n")
                    self.call(*compiler, *WARNINGS, "-fsyntax-only", source, *flags)

    def test_the_library_exports_what_the_headers_declare_and_no_more(self):
        library = self.prefix / "lib/libbilevel.so"
        headers = "".join(path.read_text() for path in (self.prefix / "include").rglob("*.h"))
        declared = set(re.findall(r"^BILEVEL_EXTERN [^(]*?(\w+)\(", headers, re.MULTILINE))
        exported = self.call("nm", "--dynamic", "--defined-only", "--format=just-symbols", library)
        self.assertEqual(set(exported.split()) - {"__bss_start", "_edata", "_end"}, declared)
        major = self.pkg_config("--modversion")[0].split(".")[0]
        self.assertIn(f"soname: [libbilevel.so.{major}]", self.call("readelf", "--dynamic", library))

    def test_the_library_has_no_way_to_end_its_host(self):
        imported = self.call("nm", "--dynamic", "--undefined-only", self.prefix / "lib/libbilevel.so")
        self.assertNotRegex(imported, r"\b(_?exit|abort|MPI_Abort|__assert_fail)\b")


if __name__ == "__main__":
    unittest.main()
