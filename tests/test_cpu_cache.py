"""The cache on disk saves tracing and compiling. It changes no answer, and causes no failure."""

import dataclasses
import errno
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import skip_without_native_path
from numpy.testing import assert_allclose

import jaxnewton as jn

skip_without_native_path()

from jaxnewton._cpu import solver
from jaxnewton._cpu.cache import files, keys, records, values
from jaxnewton._methods.iteration import Iteration

PACKAGE = Path(jn.__file__).parent
KEY, OTHER_KEY = "a" * 64, "b" * 64
FIT = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxnewton as jn
jax.config.update("jax_enable_x64", True)
t, power = np.linspace(0, 1, 9), int(sys.argv[1])
fit = jn.least_squares(lambda p: jnp.exp(p * t**power) - np.exp(t**power / 2) + 0.01 * t, 0.0)
assert fit.success and abs(fit.x - 0.5) < 0.01
print([np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(fit)])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNEWTON_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAXNEWTON_EXPLAIN", "1")
    monkeypatch.setenv("JAXNEWTON_PLAIN", "0")
    return tmp_path / "cache"


def start(cache, power=1, root=PACKAGE.parent):
    environment = {**os.environ, "JAXNEWTON_CACHE_DIR": str(cache), "JAXNEWTON_EXPLAIN": "1"}
    command, pipe = [sys.executable, "-c", FIT, str(power)], subprocess.PIPE
    return subprocess.Popen(command, cwd=root, env=environment, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    """The bits of the result, and the log."""
    bits, log = process.communicate(timeout=600)
    assert process.returncode == 0, log
    return bits, log


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A folder that one fit has filled, and the bits of that fit."""
    cache = tmp_path_factory.mktemp("filled") / "cache"
    bits, log = finish(start(cache))
    assert "compiled iterate" in log and "jaxnewton: loaded" not in log
    return cache, bits


def test_another_process_compiles_nothing_and_gets_the_same_bits(filled):
    bits, log = finish(start(filled[0]))
    assert bits == filled[1]
    assert "loaded iterate" in log and "loaded the runtime" in log
    assert "jaxnewton: compiled" not in log


@pytest.mark.slow
def test_another_models_solver_gives_the_bits_of_no_cache(filled, folder):
    shutil.copytree(filled[0], folder)
    (bits, log), (expected, alone) = (finish(start(cache, 2)) for cache in (folder, ""))
    assert bits == expected != filled[1]
    assert "loaded iterate" in log and "compiled iterate" in alone


@pytest.mark.slow
def test_damaged_files_are_compiled_again_and_replaced(filled, folder):
    shutil.copytree(filled[0], folder)
    whole = {file: file.read_bytes() for file in folder.iterdir()}
    # The layouts stay, so that they name code that cannot be loaded.
    for file, content in whole.items():
        if b"jaxnewton._cpu.frame" not in content:
            file.write_bytes(content[: len(content) // 2])
    bits, log = finish(start(folder))
    assert bits == filled[1] and "damaged" in log and "compiled iterate" in log
    assert {file: file.read_bytes() for file in folder.iterdir()} == whole


@pytest.mark.slow
def test_four_processes_at_once(filled, folder):
    results = list(map(finish, [start(folder) for _ in range(4)]))
    assert all(bits == filled[1] and "passed over" not in log for bits, log in results)
    contents = lambda cache: {file.name: file.read_bytes() for file in cache.iterdir()}
    assert contents(folder) == contents(filled[0])


@pytest.mark.slow
def test_a_changed_source_file_is_compiled_again(filled, folder, tmp_path):
    shutil.copytree(filled[0], folder)
    copy = shutil.copytree(PACKAGE, tmp_path / "jaxnewton")
    assert keys.hash_of_source(copy) == keys.hash_of_source(PACKAGE)
    with (copy / "_status.py").open("a") as file:
        file.write("# A change.\n")
    log = finish(start(folder, root=tmp_path))[1]
    assert "compiled iterate" in log and "jaxnewton: loaded" not in log


def test_the_key_covers_the_source_the_processor_and_the_versions(monkeypatch):
    triple, cpu, features = keys.processor()
    found = {keys.key_of("facts"), keys.key_of("other facts")}
    for change in [
        (keys, "processor", lambda: (triple, cpu, features.replace("+", "-", 1))),
        (keys, "processor", lambda: (triple, "another", features)),
        (keys, "SOURCE", "another"),
        (jax, "__version__", "0.0"),
        (keys.llvm, "llvm_version_info", (0, 0, 0)),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            found.add(keys.key_of("facts"))
    assert len(found - {None}) == 7


def test_nothing_is_kept_if_the_source_cannot_be_read(monkeypatch, tmp_path):
    monkeypatch.setattr(keys, "SOURCE", keys.hash_of_source(tmp_path))
    assert [records.kept("facts", lambda k=k: k) for k in (1, 2)] == [1, 2]


def test_options_that_python_takes_for_equal_have_their_own_keys():
    options = [1, 1.0, True, "1", (1,), [1], np.float32(1), 0.0, -0.0, jn.BFGS(), jn.DFP()]
    options += [jn.Stop(gtol=1e-3), jn.Stop(gtol=1e-4), jn.Stop(xtol=1e-3)]
    assert len(set(map(keys.key_of, options)) - {None}) == len(options)


def test_what_holds_a_users_code_has_no_key():
    @dataclasses.dataclass(frozen=True)
    class Own(jn.Newton):
        pass

    assert keys.key_of(Own()) is None and keys.key_of(jn.Stop(when=bool)) is None


def test_a_file_can_name_only_our_own_records():
    for name in ("builtins:print", "jaxnewton._cpu.cache.files:location", "inspect:Arguments"):
        with pytest.raises(TypeError, match="not one of"):
            values.decode([name])


def forget_solvers():
    """As a new process has."""
    for module in list(sys.modules.values()):
        if module and module.__name__.startswith(("jaxnewton._cpu", "jaxnewton._run")):
            for cached in vars(module).values():
                if hasattr(cached, "cache_clear") and cached.cache_parameters()["maxsize"]:
                    cached.cache_clear()
    assert solver._cached.cache_info().currsize == 0


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": jn.Bounds(0.75)},
        pytest.param({"method": jn.BFGS(), "stop": jn.Stop(gtol=1e-9)}, marks=pytest.mark.slow),
        pytest.param({"method": jn.SmartSearch(), "history": True}, marks=pytest.mark.slow),
    ],
)
def test_a_hit_traces_no_solver(monkeypatch, options):
    forget_solvers()
    assert jn.minimize(lambda x: jnp.cosh(x - 2), 1.5, **options).success
    forget_solvers()
    for name in ("start", "apply", "finish", "wants_hessian"):
        monkeypatch.setattr(Iteration, name, lambda *_: pytest.fail("The solver was traced."))
    assert_allclose(jn.minimize(lambda x: jnp.exp(x - 1) - x, 1.5, **options).x, 1, rtol=1e-6)


def test_any_damage_is_a_miss(folder):
    files.write(KEY, b"some code")
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in (*flipped, *(whole[:k] for k in range(len(whole))), whole + b"\0"):
        file.write_bytes(damaged)
        assert files.read(KEY) is None
    files.write(KEY, b"some code")
    assert files.read(KEY) == b"some code"
    file.rename(str(file).replace(KEY, OTHER_KEY))
    assert files.read(OTHER_KEY) is None


def test_a_folder_that_cannot_be_made_is_no_failure(folder, caplog):
    folder.write_text("A file is in the way.")
    assert_allclose(jn.minimize(lambda x: jnp.cosh(x - 0.1234), 1.0).x, 0.1234)
    assert "passed over the cache" in caplog.text


@pytest.mark.parametrize("step", ["open", "replace"])
def test_a_folder_that_cannot_be_written_is_still_read(folder, monkeypatch, step):
    """By a mock, since permissions do not bind root."""
    files.write(KEY, b"old")
    real = getattr(os, step)

    def refuse(path, flags, *others, **options):
        if step == "replace" or flags & os.O_CREAT:
            raise OSError(errno.EROFS, "Read-only file system")
        return real(path, flags, *others, **options)

    monkeypatch.setattr(os, step, refuse)
    files.write(OTHER_KEY, b"new")
    assert (files.read(KEY), files.read(OTHER_KEY)) == (b"old", None)
    assert len(list(folder.iterdir())) == 1


def test_what_is_written_is_private(folder, request):
    before = os.umask(0)
    request.addfinalizer(lambda: os.umask(before))
    files.write(KEY, b"code")
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600]


@pytest.mark.parametrize("permission", [0o020, 0o002])
def test_what_others_can_write_is_not_loaded(folder, permission, caplog):
    files.write(KEY, b"code")
    (file,) = folder.iterdir()
    file.chmod(0o600 | permission)
    assert files.read(KEY) is None
    file.chmod(0o644)
    assert files.read(KEY) == b"code"
    folder.chmod(0o700 | permission)
    files.write(OTHER_KEY, b"more")
    assert files.read(KEY) is None and list(folder.iterdir()) == [file]
    assert "another user can write" in caplog.text


def test_another_users_folder_is_not_loaded(monkeypatch):
    files.write(KEY, b"code")
    monkeypatch.setattr(os, "geteuid", lambda own=os.geteuid(): own + 1)  # noqa: B008
    assert files.read(KEY) is None


def test_a_link_or_a_pipe_is_not_loaded(folder, tmp_path):
    files.write(KEY, b"code")
    (file,) = folder.iterdir()
    file.symlink_to(file.rename(tmp_path / "elsewhere"))
    assert files.read(KEY) is None
    file.unlink()
    os.mkfifo(file, 0o600)
    assert files.read(KEY) is None


def test_the_least_recently_used_files_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 20_000)
    files.write(KEY, bytes(1000))
    (folder / "notes.txt").write_bytes(bytes(50_000))
    names = [hashlib.sha256(bytes(k)).hexdigest() for k in range(400)]
    for age, name in enumerate(names):
        files.write(name, bytes(1000))
        os.utime(folder / f"{name}.jaxnewton", (age, age))
        assert files.read(KEY)
    assert len(list(folder.iterdir())) < 100
    assert files.read(names[0]) is None and files.read(names[-10])
    assert (folder / "notes.txt").exists()


def test_where_the_cache_is(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("JAXNEWTON_CACHE_DIR", "")
    files.write(KEY, b"code")
    assert files.read(KEY) is None and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXNEWTON_CACHE_DIR")
    monkeypatch.setattr(sys, "platform", "linux")
    for given, expected in [(tmp_path / "x", "x"), ("", ".cache"), ("relative", ".cache")]:
        monkeypatch.setenv("XDG_CACHE_HOME", str(given))
        assert files.location() == str(tmp_path / expected / "jaxnewton")
