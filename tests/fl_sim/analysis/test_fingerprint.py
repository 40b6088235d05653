from pathlib import Path

import pytest

from fl_sim._analysis._fingerprint import Source, fingerprint

OTHER = "def other(): return 1\n"


def of(files):
    sources = {
        name.removesuffix("/__init__").replace("/", "."): Source(Path(f"{name}.py"), text.encode())
        for name, text in files.items()
    }
    return fingerprint("p.m:f", sources.get)


@pytest.mark.parametrize(
    ("files", "counts"),
    [
        ({"p/m": "def f(): return 1"}, True),
        ({"p/m": "def f(): return 0  # 1"}, False),
        ({"p/m": "K = 1\ndef f(): return K"}, True),
        ({"p/m": f"{OTHER}def f(model): model.eval()"}, False),
        ({"p/m": "class Net(Module):\n def forward(self): return 1\ndef f(): pass"}, False),
        ({"p/m": f"{OTHER}def g(): return other()\ndef f(): return g()"}, True),
        ({"p/m": f"{OTHER}f = other"}, True),
        ({"p/m": f"{OTHER}def f(name): return globals()[name]()"}, True),
        ({"p/m": f"@register\n{OTHER}def f(): pass"}, True),
        ({"p/m": "class A(B): pass\nclass C(B): k = 1\ndef f(): return B.__subclasses__()"}, True),
        ({"p/m": f"{OTHER}def f(): import h", "h": "from p.m import other"}, True),
        ({"p/m": "def f(): from . import h", "p/h": "from .deep import K", "p/deep": "K = 1"}, True),
        ({"p/m": "def f(): import_module('h')", "h": "K = 1"}, True),
        ({"p/m": "from q import *", "q/__init__": "__all__ = ['h']", "q/h": "K = 1"}, True),
        ({"p/m": "def f(): pass", "p/__init__": "K = 1"}, True),
        ({"p/m": "def f(): pass\ndef g(): import h", "h": "K = 1"}, False),
        ({"p/m": "import h", "h": "not Python: 1"}, True),
    ],
)
def test_which_edits_count(files, counts):
    edited = {name: text.replace("1", "2") for name, text in files.items()}
    assert (of(files) != of(edited)) == counts
