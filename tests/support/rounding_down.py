"""The command line, on a processor that rounds differently whatever its libraries are: towards zero."""

import ctypes
import ctypes.util
import platform
import sys

from fem_robust.cli import main

TOWARDS_ZERO = {"x86_64": 0xC00, "aarch64": 0xC00000}[platform.machine()]

if __name__ == "__main__":
    ten, tenth = 10.0, 0.1
    ctypes.CDLL(ctypes.util.find_library("m")).fesetround(TOWARDS_ZERO)
    assert 1 / ten < tenth
    sys.exit(main())
