"""The private names of torch that we use: that they are there, and that we can do without them."""

import re
import subprocess
import sys

from conftest import ROOT

from torchelastic.backends import private

WITHOUT_THEM = """
import operator, torch._dynamo
find = operator.attrgetter
def hiding(name, *others):
    return find("absent" if name.startswith(("_C.", "_disable")) else name, *others)
operator.attrgetter = hiding
import torchelastic as te
operator.attrgetter = find
assert len(te.backends.private.MISSING) == 9
x = te.shapes.ellipse().requires_grad_()
te.render(x, (4, 4)).sum().backward()
print(f"{te.align(te.shapes.circle(), x, n=20).distance.item():.1f}")
"""


def test_this_torch_has_them_all_and_one_file_uses_them():
    assert private.MISSING == []
    files = (ROOT / "torchelastic").rglob("*.py")
    users = [path for path in files if re.search(r"torch\._[a-zA-Z]", path.read_text("utf-8"))]
    assert users == []


def test_the_fallbacks_work():
    done = subprocess.run([sys.executable, "-c", WITHOUT_THEM], capture_output=True, text=True)
    assert done.stdout == "0.2\n", done.stderr
