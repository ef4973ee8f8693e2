"""What the package tests share: a scratch directory outside the checkout, and what users do with a prefix."""

import os
import shlex
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

import h5py

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ["BILEVEL_BUILD"])
DOWNSTREAM = SOURCE / "tests/package/downstream"
JOBS = len(os.sched_getaffinity(0))
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
COMPILERS = {"c": ["cc", "-std=c11"], "cpp": ["c++", "-std=c++17"]}


class PrefixTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.folder = Path(tempfile.mkdtemp()).resolve()
        cls.addClassCleanup(shutil.rmtree, cls.folder)
        cls.prefix = cls.folder / "prefix"

    @classmethod
    def call(cls, *command, status=0, **variables):
        """Run a command in the scratch directory, with no help in finding libraries. Return its output."""
        environment = {name: value for name, value in os.environ.items()
                       if name not in ("LD_LIBRARY_PATH", "BILEVEL_PLUGIN_PATH")}
        done = subprocess.run([str(word) for word in command], cwd=cls.folder, env={**environment, **variables},
                              capture_output=True, text=True, timeout=900, check=False)
        if done.returncode != status:
            raise AssertionError(f"{shlex.join(done.args)} exits {done.returncode}:\n{done.stdout}{done.stderr}")
        return done.stderr if status else done.stdout

    @classmethod
    def install(cls, build):
        """Install, then move the prefix, so that nothing can rely on where it was."""
        cls.call("cmake", "--install", build, "--prefix", cls.folder / "first")
        (cls.folder / "first").rename(cls.prefix)

    def pkg_config(self, *options):
        return shlex.split(self.call("pkg-config", *options, "bilevel", PKG_CONFIG_PATH=self.prefix / "lib/pkgconfig"))

    def compile(self, compiler, source, *options):
        """Build a program as `cc source $(pkg-config --cflags --libs bilevel)` does."""
        program = self.folder / f"{source.stem}-{compiler}"
        self.call(compiler, source, "-o", program, *self.pkg_config("--cflags", "--libs", *options))
        return program

    def compile_plugin(self, name, *flags):
        plugin = self.folder / name
        self.call("cc", "-shared", "-fPIC", DOWNSTREAM / "denoise.c", "-o", plugin, *flags)
        return plugin

    def build_downstream(self, name, *options):
        """Build the downstream CMake project, and return its build directory."""
        self.call("cmake", "-S", DOWNSTREAM, "-B", name, *options)
        self.call("cmake", "--build", name, "--parallel", JOBS)
        return self.folder / name

    def learn(self, *options, command=None):
        """Run `bilevel learn`, and return the names of the penalties that it learned weights for."""
        result = self.folder / "result.h5"
        result.unlink(missing_ok=True)
        self.call(command or self.prefix / "bin/bilevel", "learn", *options, "-output", result)
        with h5py.File(result) as file:
            self.assertTrue((file["alpha"][:] > 0).all() and file["loss"][()] > 0)
            return list(file["penalties"].asstr()[:])

    def assert_learns_the_example(self, command=None):
        self.assertEqual(self.learn("-model", "linear", "-n", 12, command=command), ["l2", "dx", "dy"])
