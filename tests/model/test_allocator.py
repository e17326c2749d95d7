import platform
import subprocess
import sys

import pytest

SCRIPT = """
import itertools, sys, numpy, psutil
from hadmm_pp.model.allocator import keep_memory, reserve_memory, return_memory
keep_memory()
start, asked = psutil.Process().memory_info().rss, itertools.count()
reserve_memory(int(sys.argv[1]), lambda: next(asked) >= int(sys.argv[2]))
print(psutil.Process().memory_info().rss - start)
return_memory()
print(psutil.Process().memory_info().rss - start)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="others have no such calls")
@pytest.mark.parametrize(
    ("size", "pages", "held"), [(2**26, 99, 2**26), (2**26, 8, 2**24), (2**62, 99, 0)]
)
def test_memory_is_reserved_until_it_is_enough_and_can_be_returned(size, pages, held):
    command = [sys.executable, "-c", SCRIPT, str(size), str(pages)]
    reserved, left = map(int, subprocess.check_output(command).split())
    assert reserved == pytest.approx(held, abs=2**23) and left < 2**23
