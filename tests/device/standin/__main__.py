"""`python -m tests.device.standin MODULE ...` runs a module on the stand-in, such as `ndtorch check`."""

import runpy
import sys

del sys.argv[0]
runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
