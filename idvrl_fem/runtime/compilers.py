"""The machine's C compiler."""

import os
import shlex
import shutil
import sysconfig
from functools import cache


@cache
def c_compiler() -> list[str]:
    named = (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc", "gcc", "clang")
    for command in (shlex.split(it) for it in named if it):
        if shutil.which(command[0]):
            return command
    raise OSError("no C compiler was found")
