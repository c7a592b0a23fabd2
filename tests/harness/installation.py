"""A private copy of a PostgreSQL installation, so that nothing is ever written into the real one."""

from __future__ import annotations

import atexit
import os
import pwd
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[2]

# The extension itself, and bulk that no test reads: a conda server shares its folders with all its dependencies.
_UNWANTED = shutil.ignore_patterns("cqa_ext*", "bitcode", "man", "pgxs", "doc", "terminfo", "zoneinfo", "*.a")


class CommandError(Exception):
    """A program failed; the message holds its output."""


def run(*command: str | Path, check: bool = True, **options: Any) -> subprocess.CompletedProcess[str]:
    """Runs a program and captures its output. `options` are those of `subprocess.run`."""
    defaults = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    if "input" not in options:
        defaults["stdin"] = subprocess.DEVNULL
    result = subprocess.run([str(word) for word in command], **(defaults | options))  # type: ignore[call-overload]
    if check and result.returncode != 0:
        raise CommandError(f"{' '.join(result.args)} failed:\n{result.stdout or ''}{result.stderr or ''}")
    return result  # type: ignore[no-any-return]


def node_environment() -> Mapping[str, str]:
    """The variables that let `node` find node-postgres with `require("pg")`."""
    return {"NODE_PATH": run(ROOT / "scripts/node-modules").stdout.strip()}


def _setting(name: str) -> Path:
    if not os.environ.get(name):
        raise RuntimeError(f"{name} is not set; use `make check`, or `scripts/run dev COMMAND`")
    return Path(os.environ[name])


def _folders(pg_config: Path) -> list[Path]:
    return [Path(line) for line in run(pg_config, "--bindir", "--pkglibdir", "--sharedir").stdout.splitlines()]


def _left_out(folder: str, names: list[str]) -> set[str]:
    """What a copy omits. The `ignore_dangling_symlinks` of `copytree` would drop every relative link as well."""
    return _UNWANTED(folder, names) | {name for name in names if not Path(folder, name).exists()}


def _isolate_process() -> None:
    """Forgets libpq's variables, which could send a client to a real server, and cleans up on a polite kill."""
    for name in [name for name in os.environ if name.startswith("PG") and name[2:3].isalpha()]:
        if not name.startswith("PGRX"):
            del os.environ[name]
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda caught, _frame: sys.exit(128 + caught))


class Installation:
    """Programs, libraries and shared files in a temporary folder, which also holds the clusters that use them.

    PostgreSQL finds its files relative to its programs, so the copy repeats the original's paths under `prefix`.
    """

    def __init__(self, folder: Path, original_bindir: Path) -> None:
        self.folder = folder
        self.prefix = folder / "root"
        self.bindir = self.relocated(original_bindir)
        self.pg_config = self.bindir / "pg_config"
        # The server refuses to run as root.
        self.owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else None

    @classmethod
    def stage(cls, pg_config: Path | None = None, *, extension: bool = True, keep: bool = False) -> Self:
        """Copies the installation of `pg_config`, by default $PG_CONFIG. It goes at exit, unless `keep` is set."""
        _isolate_process()
        folders = _folders(pg_config or _setting("PG_CONFIG"))
        bindir, pkglibdir, _ = folders
        self = cls(Path(tempfile.mkdtemp(prefix="cqa-")), bindir)
        if not keep:
            atexit.register(self.remove)
        for source in folders:
            shutil.copytree(source, self.relocated(source), ignore=_left_out, dirs_exist_ok=True)
        if not self._is_self_contained():
            self._rewrite_paths(folders)
        if not self._is_self_contained():
            raise RuntimeError(f"a copy of the server in {bindir} would still use the original's files")
        if (pkglibdir / "bitcode").exists():
            (self.relocated(pkglibdir) / "bitcode").symlink_to(pkglibdir / "bitcode")
        if extension:
            self.install_extension()
        run("chmod", "-R", "a+rX", self.folder)
        return self

    def _is_self_contained(self) -> bool:
        return all(folder.resolve().is_relative_to(self.prefix.resolve()) for folder in _folders(self.pg_config))

    def _rewrite_paths(self, originals: list[Path]) -> None:
        """Points the copied programs at the copy.

        Conda writes the paths into its programs over a long placeholder and pads them with zeros. Such a program
        keeps the placeholder's length and cannot work out that it has moved, but it has room for a longer path.
        """
        for program in filter(Path.is_file, self.bindir.iterdir()):
            code = program.read_bytes()
            for original in originals:
                new = bytes(self.relocated(original)) + b"\0"
                code = code.replace(bytes(original).ljust(len(new), b"\0"), new)
            program.write_bytes(code)

    def relocated(self, original: Path) -> Path:
        """Where the copy keeps a file of the original installation."""
        return self.prefix / original.relative_to("/")

    def config(self, option: str) -> str:
        """What the copy's pg_config prints for an option such as `--sharedir`."""
        return run(self.pg_config, option).stdout.strip()

    @property
    def version(self) -> int:
        """The server's major version."""
        return int(self.config("--version").split()[1][:2])

    @property
    def extension_dir(self) -> Path:
        """The folder of control files and install scripts."""
        return Path(self.config("--sharedir")) / "extension"

    def has_extension(self, name: str) -> bool:
        """Whether `CREATE EXTENSION name` can work; some servers come without the contrib modules."""
        return (self.extension_dir / f"{name}.control").exists()

    def install_extension(self, files: Path | None = None) -> None:
        """Copies in what `scripts/build` made, by default $CQA_FILES."""
        files = files or _setting("CQA_FILES")
        for source, destination in (("lib", Path(self.config("--pkglibdir"))), ("extension", self.extension_dir)):
            for file in (files / source).iterdir():
                # Writing over a library would crash the backends that have it mapped.
                (destination / file.name).unlink(missing_ok=True)
                shutil.copyfile(file, destination / file.name)
                (destination / file.name).chmod(0o755)

    def private_folder(self) -> Path:
        """A new folder that only the server's user can enter."""
        folder = Path(tempfile.mkdtemp(prefix="", dir=self.folder))
        if self.owner:
            os.chown(folder, self.owner.pw_uid, self.owner.pw_gid)
        return folder

    def run_as_server(self, program: str, *arguments: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
        """Runs initdb, pg_ctl, pg_upgrade or the like as the user who owns the clusters."""
        # Nothing else is inherited: RUST_BACKTRACE, for one, would put backtraces into the details of errors.
        defaults: dict[str, Any] = {"cwd": self.folder, "env": {"PATH": os.defpath, "LC_ALL": "C"}}
        if self.owner:
            defaults |= {"user": self.owner.pw_uid, "group": self.owner.pw_gid, "extra_groups": []}
        return run(self.bindir / program, *arguments, **(defaults | options))

    def remove(self) -> None:
        """Stops the clusters that still run, and deletes everything."""
        for pid_file in self.folder.glob("*/data/postmaster.pid"):
            self.run_as_server("pg_ctl", "stop", "--mode=immediate", "--pgdata", pid_file.parent, check=False)
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()
