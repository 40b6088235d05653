import gzip
import hashlib
import random
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from fl_sim._base._errors import UserError
from fl_sim._data import _idx
from fl_sim._data._idx import STEMS, load_idx
from tests.damage import CASES, damaged_bytes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRAIN_IMAGES, TRAIN_LABELS, TEST_IMAGES, TEST_LABELS = STEMS


def arrays(seed):
    rng = np.random.default_rng(seed)
    shapes = (((6, 28, 28), 256), (6, 10), ((4, 28, 28), 256), (4, 10))
    return [rng.integers(0, high, shape, dtype=np.uint8) for shape, high in shapes]


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


MNIST, FASHION, OWN = (dict(zip(STEMS, map(idx, arrays(seed)), strict=True)) for seed in range(3))


def md5(data):
    return hashlib.md5(data).hexdigest()


@pytest.fixture(autouse=True)
def small_published_sets(monkeypatch):
    sets = {"mnist": MNIST, "fashion-mnist": FASHION}
    monkeypatch.setattr(_idx, "PUBLISHED", {name: tuple(map(md5, sets[name].values())) for name in sets})


def write(folder, files, spell=str, pack=bytes):
    folder.mkdir(parents=True, exist_ok=True)
    for stem, data in files.items():
        (folder / spell(stem)).write_bytes(pack(data))
    return folder


def assert_holds(sets, seed):
    for examples, images, labels in zip(sets, arrays(seed)[::2], arrays(seed)[1::2], strict=True):
        np.testing.assert_array_equal(examples.inputs, images[:, None], strict=True)
        np.testing.assert_array_equal(examples.labels, labels.astype(np.int64), strict=True)


@pytest.mark.parametrize("inside", ["", "raw", "MNIST/raw"])
@pytest.mark.parametrize(
    ("spell", "pack"),
    [
        (str, bytes),
        ("{}.gz".format, gzip.compress),
        ("{}.gz".format, bytes),
        (lambda stem: stem.replace("-idx", ".idx"), bytes),
    ],
)
def test_every_layout_loads(tmp_path, inside, spell, pack):
    write(tmp_path / inside, MNIST, spell, pack)
    assert_holds(load_idx("mnist", tmp_path), 0)


def test_a_torchvision_root_may_hold_both_sets(tmp_path):
    write(tmp_path / "MNIST/raw", MNIST)
    write(tmp_path / "FashionMNIST/raw", FASHION)
    assert_holds(load_idx("fashion-mnist", tmp_path), 1)


def test_a_users_own_set_loads_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="not the published mnist.* 6 training and 4 test"):
        assert_holds(load_idx("mnist", write(tmp_path, OWN)), 2)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (MNIST | {TRAIN_IMAGES: MNIST[TRAIN_IMAGES][:-1]}, "holds 5 of its 6 images"),
        (MNIST | {TRAIN_IMAGES: MNIST[TRAIN_IMAGES][:9]}, "cut short"),
        (MNIST | {TRAIN_IMAGES: gzip.compress(MNIST[TRAIN_IMAGES])[:-3]}, "cut short"),
        (MNIST | {TRAIN_IMAGES: gzip.compress(MNIST[TRAIN_IMAGES])[:-8] + bytes(8)}, "damaged"),
        (MNIST | {TEST_LABELS: MNIST[TEST_LABELS] + b"1"}, "goes on after"),
        (MNIST | {TEST_LABELS: b"<html>"}, "not an IDX file"),
        (MNIST | {TEST_LABELS: MNIST[TEST_IMAGES]}, "holds images, not labels"),
        (
            dict(zip(STEMS[2:] + STEMS[:2], MNIST.values(), strict=True)),
            "training and test files are swapped",
        ),
        (FASHION, "belongs to fashion-mnist"),
        (MNIST | {TRAIN_LABELS: FASHION[TRAIN_LABELS]}, "belongs to fashion-mnist"),
        (OWN | {TRAIN_LABELS: OWN[TEST_LABELS]}, "6 images, but .* 4 labels"),
        (OWN | {TEST_IMAGES: OWN[TRAIN_IMAGES], TEST_LABELS: OWN[TRAIN_LABELS]}, "the same images"),
        (OWN | {TEST_LABELS: idx(np.full(4, 10, np.uint8))}, "label 10"),
        (OWN | {TEST_IMAGES: idx(np.zeros((4, 8, 8), np.uint8))}, "8 x 8"),
        (OWN | {TEST_IMAGES: struct.pack(">4I", 2051, 2**32 - 1, 28, 28)}, "2 GB"),
        ({TRAIN_IMAGES: MNIST[TRAIN_IMAGES]}, "lacks mnist's train-labels.*Set data.dir"),
    ],
)
def test_bad_files_are_named(tmp_path, files, message):
    with pytest.raises(UserError, match=message):
        load_idx("mnist", write(tmp_path, files))


def test_no_damage_goes_unnoticed(tmp_path):
    for seed in range(CASES):
        rng = random.Random(seed)
        stem, pack = rng.choice(STEMS), rng.choice((bytes, lambda data: gzip.compress(data, mtime=0)))
        write(tmp_path, MNIST | {stem: damaged_bytes(pack(MNIST[stem]), rng)})
        try:
            sets = load_idx("mnist", tmp_path)
        except (UserError, UserWarning) as error:
            assert stem in str(error)
        else:
            assert_holds(sets, 0)


def test_cached_files_need_no_torch(tmp_path, monkeypatch):
    write(tmp_path / "fl-sim/mnist", MNIST)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    # With torch blocked, a download would fail at its import.
    code = (
        "import sys; sys.modules['torch'] = sys.modules['torchvision'] = None\n"
        "from fl_sim._data._idx import load_idx; print(len(load_idx('mnist', None)[0]))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "6\n"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback, as torchvision's only mirror."""
    from torchvision.datasets import MNIST as Source

    archives = {f"{stem}.gz": gzip.compress(data) for stem, data in MNIST.items()}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.lstrip("/")
            server.requests.append(name)
            self.send_response(200)
            self.send_header("Content-Length", str(len(archives[name])))
            self.end_headers()
            self.wfile.write(archives[name][: 20 if name == server.cut else None])

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.cut = [], None
    monkeypatch.setattr(Source, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
    monkeypatch.setattr(Source, "resources", [(name, md5(data)) for name, data in archives.items()])
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_several_starts_download_once(mirror):
    with ThreadPoolExecutor(4) as pool:
        for sets in pool.map(lambda _: load_idx("mnist", None), range(4)):
            assert_holds(sets, 0)
    # torchvision asks for each file twice, the first time to follow redirects.
    assert len(mirror.requests) <= 2 * len(STEMS)


def test_an_interrupted_download_is_never_used(mirror, tmp_path):
    mirror.cut = f"{TEST_IMAGES}.gz"
    with pytest.raises(UserError, match=r"Cannot download mnist.*Set data\.dir"):
        load_idx("mnist", None)
    mirror.cut = None
    # What a killed process leaves.
    write(tmp_path / "fl-sim/mnist.partial/MNIST/raw", MNIST, pack=lambda data: data[:-1])
    assert_holds(load_idx("mnist", None), 0)


def test_a_damaged_cache_says_how_to_mend_it(mirror, tmp_path):
    write(tmp_path / "fl-sim/mnist", MNIST, pack=lambda data: data[:-1])
    with pytest.raises(UserError, match=r"cut short.*again, delete"):
        load_idx("mnist", None)
