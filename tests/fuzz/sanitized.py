"""A pytest plug-in that builds cpnd/native with the sanitizers, and loads that build."""

import os
import subprocess
import sysconfig
from pathlib import Path

import cpnd.native

TRANSLATED, SANITIZED = Path("build/cython/cpnd/native"), Path("build/sanitized")
FLAGS = "-shared -fPIC -g1 -O1 -fwrapv -fsanitize=address,undefined -fno-sanitize-recover=all"
LIBRARIES = {"cipher": ["-lcrypto"], "ipsec_mb": ["-lIPSec_MB", "-lcrypto"]}

SANITIZED.mkdir(parents=True, exist_ok=True)
for module in Path(cpnd.native.__path__[0]).glob("*.so"):
    name = module.name.partition(".")[0]
    source, target = TRANSLATED / f"{name}.c", SANITIZED / module.name
    if not target.exists() or target.stat().st_mtime < source.stat().st_mtime:
        include = f"-I{sysconfig.get_path('include')}"
        command = ["gcc", *FLAGS.split(), include, source, *LIBRARIES.get(name, []), "-o", target]
        subprocess.run(command, check=True, env=os.environ | {"LD_PRELOAD": ""})
cpnd.native.__path__[:] = [str(SANITIZED.resolve())]
