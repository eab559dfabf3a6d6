#!/usr/bin/env python3
"""Installs napari-rwpsr into .venv beside this file, if need be, and then runs it.

python bootstrap.py [FILE...]      open napari with the widget
python bootstrap.py run ...        process files, as `rwpsr run ...`
python bootstrap.py test [...]     run the tests; further arguments go to pytest
python bootstrap.py check          run ruff, mypy and the check of imports
python bootstrap.py install        only install
"""

from __future__ import annotations  # so that an older Python gets as far as the explanation

import ctypes
import hashlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
STAMP = VENV / "installed-for.txt"
OLDEST, NEWEST = (3, 11), (3, 13)
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# What Qt and OpenGL load on Linux, and Debian's package for each.
LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libgssapi_krb5.so.2": "libgssapi-krb5-2",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-glx.so.0": "libxcb-glx0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-shm.so.0": "libxcb-shm0",
    "libxcb-sync.so.1": "libxcb-sync1",
    "libxcb-xfixes.so.0": "libxcb-xfixes0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
}
VIRTUAL_SCREEN = {
    "xvfb-run": "xvfb",
    "xauth": "xauth",
    "libGLX_mesa.so.0": "libglx-mesa0 libgl1-mesa-dri",
}


def say(text: str) -> None:
    print(f"bootstrap: {text}", file=sys.stderr, flush=True)


def call(command: list[str], **options: Any) -> int:
    """Runs a step. Asked to stop, it passes that on, waits for the step to end, and exits."""
    received = []
    with subprocess.Popen(command, **options) as step:

        def pass_on(number: int, frame: object) -> None:
            received.append(number)
            # A terminal sends Ctrl+C to the step itself.
            if number != signal.SIGINT or (os.name != "nt" and not os.isatty(0)):
                step.send_signal(number)

        previous = {number: signal.signal(number, pass_on) for number in STOP_SIGNALS}
        try:
            status = step.wait()
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
    if received:
        sys.exit(128 + received[0])
    return status


def become(command: list[str]) -> int:
    """Replaces this process where the system can, so that every signal reaches the product."""
    if os.name != "nt":
        os.execv(command[0], command)
    return call(command)


def succeeds(*command: str) -> bool:
    return subprocess.run(command, capture_output=True).returncode == 0


def needs_virtual_screen() -> bool:
    screen = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.platform == "linux" and not screen


def is_present(name: str) -> bool:
    if ".so" not in name:
        return shutil.which(name) is not None
    try:
        ctypes.CDLL(name)
    except OSError:
        return False
    return True


def install_from_system(missing: dict[str, str]) -> bool:
    """Installs as root, or where sudo needs no password. Otherwise it names the command."""
    if shutil.which("apt-get"):
        install = ["apt-get", "install", "-y", "--no-install-recommends"]
        steps = [["apt-get", "update"], install + " ".join(missing.values()).split()]
    elif shutil.which("dnf"):  # it finds a package by a file that it provides
        files = [f"{name}()(64bit)" if ".so" in name else f"/usr/bin/{name}" for name in missing]
        steps = [["dnf", "install", "-y", *files]]
    else:
        say(f"install the system packages that provide: {', '.join(missing)}")
        return False
    sudo = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if not sudo or (shutil.which("sudo") and succeeds(*sudo, "true")):
        say(f"installing system packages for {', '.join(missing)}")
        quiet = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive"]
        # Only the last step must succeed: one dead source in the package lists does no harm.
        statuses = [call(quiet + step, stdout=sys.stderr) for step in steps]
        if statuses[-1] == 0:
            return True
    command = " && ".join(shlex.join(sudo[:1] + step) for step in steps)
    say(f"system packages are missing. Install them with:\n\n    {command}\n")
    return False


def ensure_graphics() -> bool:
    if sys.platform != "linux":
        return True
    wanted = {**LIBRARIES, **(VIRTUAL_SCREEN if needs_virtual_screen() else {})}
    missing = {name: package for name, package in wanted.items() if not is_present(name)}
    return not missing or install_from_system(missing)


def suitable_python() -> str:
    if OLDEST <= sys.version_info[:2] <= NEWEST:
        return sys.executable
    for minor in range(NEWEST[1], OLDEST[1] - 1, -1):
        found = shutil.which(f"python3.{minor}")
        if found and succeeds(found, "--version"):
            return found
    if sys.version_info[:2] < OLDEST:
        sys.exit(f"bootstrap: Python 3.{OLDEST[1]} or newer is needed. Run this script with one.")
    return sys.executable


def create_environment() -> None:
    python = suitable_python()
    # Debian ships Python without the part that puts pip into a new environment.
    if shutil.which("apt-get") and not succeeds(python, "-c", "import ensurepip"):
        package = Path(python).resolve().name + "-venv"
        if not install_from_system({"ensurepip": package}):
            sys.exit(1)
    if call([python, "-m", "venv", "--clear", str(VENV)]):
        sys.exit(f"bootstrap: could not create {VENV}. Check that the folder can be written.")


def ensure_environment() -> None:
    """Installs again only if the requirements changed or the checkout moved."""
    state = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    exists = Path(PYTHON).exists()
    if exists and STAMP.is_file() and STAMP.read_text() == state:
        return
    if not (exists and succeeds(PYTHON, "-m", "pip", "--version")):
        create_environment()
    say(f"installing into {VENV}, which takes a few minutes the first time")
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    if call([*pip, "--editable", ".[all,dev]"], cwd=ROOT, stdout=sys.stderr):
        sys.exit("bootstrap: the installation failed, as shown above. Run this again to resume.")
    # On all cores and without the libraries' own tests, which is much quicker than pip's way.
    succeeds(
        PYTHON,
        "-m",
        "compileall",
        "-q",
        "-j0",
        "-x",
        r"site-packages.*[/\\](_?tests|pip|mypyc?|IPython|jedi|sympy|debugpy|networkx)[/\\]",
        str(VENV),
    )
    succeeds(PYTHON, "-m", "napari_rwpsr.plugin.precompile")  # so that the first run need not
    STAMP.write_text(state)


def run_tests(arguments: list[str]) -> int:
    command = [PYTHON, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", *arguments]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would slow the workers
    if needs_virtual_screen():
        command = ["xvfb-run", "--auto-servernum", "-s", "-screen 0 1600x1000x24", *command]
    return call(command, cwd=ROOT)


def run_checks() -> int:
    tools = (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"])
    statuses = [call([PYTHON, "-m", *tool], cwd=ROOT) for tool in tools]
    statuses.append(call([str(Path(PYTHON).with_name("lint-imports"))], cwd=ROOT))
    return int(any(statuses))


def main(arguments: list[str]) -> int:
    job = arguments[0] if arguments else ""
    if job in ("-h", "--help"):
        print(__doc__)
        return 0
    graphics = job in ("run", "check") or ensure_graphics()
    if job == "test" and not graphics:
        return 1
    ensure_environment()
    if job == "install":
        return int(not graphics)
    if job == "test":
        return run_tests(arguments[1:])
    if job == "check":
        return run_checks()
    return become([PYTHON, "-m", "napari_rwpsr.cli", *arguments])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
