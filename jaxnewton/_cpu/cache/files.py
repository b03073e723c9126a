"""A folder of files that many processes share. Any fault in it is a miss, never an error.

Loading machine code is running it, so only what no other user can write is read.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
from collections.abc import Iterator

from jaxnewton._inputs.switches import explain

# A solver takes about 100 kB, and a small model 10 kB.
MAX_BYTES = 100 * 2**20
# Listing a full folder takes as long as compiling a small model, so only some writes do it.
_WRITES_TO_A_TRIM = 16
_DIGEST_BYTES = hashlib.sha256().digest_size
# The user may have other files in the folder. The longer names are of writes in progress.
_OURS = re.compile(r"[0-9a-f]{64}\.jaxnewton(\.[0-9a-f]+)?")


def location() -> str:
    """Empty if nothing is to be kept."""
    if (asked := os.environ.get("JAXNEWTON_CACHE_DIR")) is not None:
        return os.path.expanduser(asked)
    usual = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    bases = filter(os.path.isabs, (os.environ.get("XDG_CACHE_HOME", ""), usual))
    return next((os.path.join(base, "jaxnewton") for base in bases), "")


def read(key: str) -> bytes | None:
    """`key` is a SHA-256 digest in hexadecimal."""
    if not location():
        return None
    with _faults_explained(), contextlib.suppress(FileNotFoundError), _folder() as folder:
        # A link might lead anywhere, and opening a pipe would wait for ever.
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with _private(f"{key}.jaxnewton", flags, folder) as file:
            with open(file, "rb", closefd=False) as stream:
                whole = stream.read() or b""
            digest, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
            if digest != _digest(key, content):  # LLVM would crash on it.
                raise OSError(f"{key}.jaxnewton is damaged")
            with contextlib.suppress(OSError):
                os.utime(file)  # `_trim` goes by the time of last use.
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Under another name first, so that a reader finds the whole file or none."""
    if not location():
        return
    name, digest = f"{key}.jaxnewton", _digest(key, content)
    draft = f"{name}.{os.urandom(8).hex()}"
    with _faults_explained():
        os.makedirs(location(), 0o700, exist_ok=True)
        with _folder() as folder:
            file = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
            try:
                with open(file, "wb") as stream:
                    stream.write(digest + content)
                os.replace(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
            except OSError:
                os.unlink(draft, dir_fd=folder)
                raise
            if digest[0] % _WRITES_TO_A_TRIM == 0:
                _trim(folder)


def _digest(key: str, content: bytes) -> bytes:
    """It covers the key, so a file under another's name is damaged too."""
    return hashlib.sha256(key.encode() + content).digest()


def _trim(folder: int) -> None:
    """Keep the files that were used last. Another process may be deleting the same ones."""
    found, total = [], 0
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with contextlib.suppress(FileNotFoundError):
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            found.append((status.st_mtime_ns, status.st_size, name))
    for _, size, name in sorted(found, reverse=True):
        if (total := total + size) > MAX_BYTES:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name, dir_fd=folder)


def _folder() -> contextlib.AbstractContextManager[int]:
    return _private(location(), os.O_RDONLY | os.O_DIRECTORY)


@contextlib.contextmanager
def _private(path: str, flags: int, folder: int | None = None) -> Iterator[int]:
    """It is checked once it is open, so nothing can take its place afterwards."""
    descriptor = os.open(path, flags, dir_fd=folder)
    try:
        status = os.fstat(descriptor)
        if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise PermissionError(f"another user can write {path}")
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _faults_explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        explain(f"passed over the cache in {location()}: {error}")
