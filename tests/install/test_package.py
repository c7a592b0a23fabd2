"""Each way to install, from a clone outside the checkout, into a server that then runs the README's first example.

A clone holds what is committed, so these tests also notice a file that was never added.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import ROOT, Cluster, Installation
from harness.installation import run

BUILT = Path(os.environ.get("CQA_FILES", "")).parent

pytestmark = [
    pytest.mark.skipif(BUILT.name != "release", reason="packages are built for release; use `make test`"),
    pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout"),
    # One process runs them all, so that the clone is built once.
    pytest.mark.xdist_group("package"),
]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package") / "cqa_ext"
    run("git", "clone", "--quiet", ROOT.as_uri(), folder)
    # With the dependencies' build copied in, only the crate itself compiles again.
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
    unwanted = shutil.ignore_patterns("*cqa_ext*")
    shutil.copytree(BUILT, folder / "target" / BUILT.relative_to(target), symlinks=True, ignore=unwanted)
    # The other tests run the optimised code, which takes several times as long to compile.
    settings = folder.parent / ".cargo/config.toml"
    settings.parent.mkdir()
    settings.write_text("[profile.release.package.cqa_ext]\nopt-level = 0\n")
    yield folder
    shutil.rmtree(folder)


def in_clone(clone, *command, **variables):
    inherited = {name: value for name, value in os.environ.items() if not re.match("MAKE|MFLAGS|CARGO_TARGET", name)}
    return run(*command, cwd=clone, env=inherited | variables)


@pytest.fixture(scope="module")
def dist(clone):
    in_clone(clone, "make", "package")
    return clone / "target/dist"


@pytest.fixture
def bare():
    """A server's files, without the extension."""
    with Installation.stage(extension=False) as installation:
        assert not installation.has_extension("cqa_ext")
        yield installation


def assert_runs_the_readme(installation):
    """The README's first SQL block starts from an empty database, and the next block is what it prints."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
    first = [language for language, _ in blocks].index("sql")
    (_, script), (_, printed) = blocks[first : first + 2]
    with Cluster.create(installation) as cluster:
        database = cluster.create_database(extension=False)
        output = database.run("psql", "--no-psqlrc", "--quiet", input=script, stderr=subprocess.STDOUT).stdout
    assert " ".join(printed.split()) in " ".join(output.split())


def test_make_install(clone, bare):
    in_clone(clone, "make", "install", f"PG_CONFIG={os.environ['PG_CONFIG']}", f"DESTDIR={bare.prefix}")
    assert_runs_the_readme(bare)


def test_tarball(dist, bare, tmp_path):
    [tarball] = dist.glob("*.tar.gz")
    run("tar", "-xzf", tarball, "-C", tmp_path)
    [script] = tmp_path.glob("*/install.sh")
    run(script, env=os.environ | {"PG_CONFIG": str(bare.pg_config)})
    assert_runs_the_readme(bare)


@pytest.mark.skipif(not shutil.which("dpkg-deb"), reason="this system has no dpkg")
def test_deb(dist, bare, tmp_path):
    [deb] = dist.glob("*.deb")
    assert re.match(rf"postgresql-{bare.version}, libc6 \(>= ", run("dpkg-deb", "--field", deb, "Depends").stdout)
    run("dpkg-deb", "--extract", deb, tmp_path)
    shutil.copytree(tmp_path / f"usr/lib/postgresql/{bare.version}/lib", bare.config("--pkglibdir"), dirs_exist_ok=True)
    shutil.copytree(tmp_path / f"usr/share/postgresql/{bare.version}", bare.config("--sharedir"), dirs_exist_ok=True)
    assert_runs_the_readme(bare)


@pytest.mark.skipif(not shutil.which("cargo-pgrx"), reason="cargo-pgrx is not installed")
def test_cargo_pgrx_package(clone, bare):
    pg_config = os.environ["PG_CONFIG"]
    command = ["cargo", "pgrx", "package", "--pg-config", pg_config, "--out-dir", bare.prefix]
    # The variable takes the place of `cargo pgrx init`.
    in_clone(clone, *command, PGRX_PG_CONFIG_PATH=pg_config)
    assert_runs_the_readme(bare)
