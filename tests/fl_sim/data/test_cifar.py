"""CIFAR-10, on small files in the published layouts, against torchvision's own reader."""

import hashlib
import pickle
import struct
import tarfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from torchvision import datasets

from fl_sim._base._errors import UserError
from fl_sim._data._cifar import load_cifar10
from tests.fl_sim.training import summary, train

NAMES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
pytestmark = pytest.mark.filterwarnings("ignore:.*not the published cifar10")


def python_2_pickle(images, labels):
    """As Python 2 wrote the published files, with the pixels in a plain string."""

    def text(raw):
        return b"U" + bytes([len(raw)]) + raw if len(raw) < 256 else b"T" + struct.pack("<I", len(raw)) + raw

    dtype = (
        b"cnumpy\ndtype\n"
        + text(b"u1")
        + b"K\0K\1\x87R(K\3"
        + text(b"|")
        + b"NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\0tb"
    )
    empty = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85" + text(b"b") + b"\x87R"
    shape = b"M" + struct.pack("<H", len(images)) + b"M\0\x0c\x86"
    array = empty + b"(K\1" + shape + dtype + b"\x89" + text(images.tobytes()) + b"tb"
    listed = b"]q\7(" + b"".join(b"K" + bytes([label]) for label in labels) + b"e"
    return (
        b"\x80\2}q\1("
        + text(b"data")
        + array
        + text(b"labels")
        + listed
        + text(b"batch_label")
        + text(b"x")
        + b"u."
    )


def write(root, form):
    folder = root / ("cifar-10-batches-bin" if form == "binary" else "cifar-10-batches-py")
    folder.mkdir(parents=True)
    for seed, name in enumerate(NAMES):
        rng = np.random.default_rng(seed)
        images, labels = (
            rng.integers(256, size=(20, 3072), dtype=np.uint8),
            (rng.permutation(20) % 10).tolist(),
        )
        if form == "binary":
            (folder / f"{name}.bin").write_bytes(np.column_stack([np.uint8(labels), images]).tobytes())
        elif form == "python 2":
            (folder / name).write_bytes(python_2_pickle(images, labels))
        else:
            (folder / name).write_bytes(pickle.dumps({"labels": labels, "data": images}, form))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))
    return root


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("form", ["python 2", 2, 4, 5, "binary"])
def test_it_reads_what_torchvision_reads(tmp_path, monkeypatch, form):
    monkeypatch.setattr(datasets.cifar, "check_integrity", lambda *_: True)
    reference = write(tmp_path / "reference", "python 2")
    for is_train, ours in zip((True, False), load_cifar10(write(tmp_path / "ours", form)), strict=True):
        theirs = datasets.CIFAR10(reference, train=is_train)
        np.testing.assert_array_equal(ours.inputs, theirs.data.transpose(0, 3, 1, 2))
        assert ours.labels.tolist() == theirs.targets


def test_lenet_trains_on_it_with_a_warning_that_the_files_are_not_the_published_ones(tmp_path):
    settings = {"rounds": 1, "fleet.devices": 2, "data.name": "cifar10", "model.name": "lenet"}
    with pytest.warns(UserWarning, match="not the published cifar10. It has 100 training"):
        folder = train(tmp_path / "run", settings | {"data.dir": str(write(tmp_path / "data", 4))})
    assert summary(folder)["model"]["parameters"] == 62_006


def test_it_is_downloaded_through_torchvision_once(tmp_path, monkeypatch):
    with tarfile.open(archive := tmp_path / "cifar.tar.gz", "w:gz") as file:
        file.add(write(tmp_path / "source", "python 2") / "cifar-10-batches-py", "cifar-10-batches-py")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(datasets.CIFAR10, "tgz_md5", hashlib.md5(archive.read_bytes()).hexdigest())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(datasets.CIFAR10, "url", f"http://127.0.0.1:{server.server_port}/{archive.name}")
        assert len(load_cifar10(None)[0]) == 100
        server.shutdown()
    archive.unlink()
    assert len(load_cifar10(None)[1]) == 20


class MakesAFile:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda path: path.unlink(), "lacks cifar10's test_batch"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "not a whole batch"),
        (lambda path: path.write_bytes(path.with_name("data_batch_2").read_bytes()), "the same images"),
        (
            lambda path: path.write_bytes(pickle.dumps(MakesAFile(path.with_name("made")))),
            "not a whole batch",
        ),
    ],
)
def test_a_bad_file_is_named_and_never_run(tmp_path, change, message):
    change(write(tmp_path, 4) / "cifar-10-batches-py/test_batch")
    with pytest.raises(UserError, match=message):
        load_cifar10(tmp_path)
    assert not list(tmp_path.rglob("made"))
