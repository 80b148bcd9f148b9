"""A kernel's CUDA text, compiled for the CPU: to check its memory, to check its barriers, or to count its work."""

import ctypes
import hashlib
import os
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUILT = HERE.parents[1] / "build" / "stand-in"  # kept, and shared by the processes of a test run
FLAGS = {
    "memory": ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"],
    "races": ["-O1", "-fsanitize=thread", "-DREAL_TEAMS", "-pthread"],
    "counts": ["-O2", "-shared", "-fPIC", "-fno-gnu-unique", "-Wl,-Bsymbolic", "-DAS_A_LIBRARY"],
}


@cache
def _built(code, name, options, check):
    text = f"{(HERE / 'cuda_on_cpu.h').read_text()}{code}{(HERE / 'main.h').read_text()}"
    command = ["g++", "-x", "c++", "-", "-w", *options, *FLAGS[check], f"-DENTRY_POINT={name}"]
    if not (program := BUILT / hashlib.sha256(f"{command}{text}".encode()).hexdigest()[:20]).exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILT) as folder:
            subprocess.run([*command, "-o", made := Path(folder, "program")], input=text.encode(), check=True)
            made.replace(program)
    return program


def _execute(command, data=b""):
    settings = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1", "PATH": os.defpath}
    done = subprocess.run(command, input=data, capture_output=True, env=settings)
    if b"unexpected memory mapping" in done.stderr:  # g++ 12's ThreadSanitizer, where Linux randomises more bits
        done = subprocess.run(["setarch", "-R", *command], input=data, capture_output=True, env=settings)
    if done.returncode:
        raise AssertionError(done.stderr.decode())
    return done.stdout


class Checked:
    """In a process of its own, under sanitizers."""

    def __init__(self, code, name, options, check):
        self._program = _built(code, name, options, check)
        self.signature = [parameter.split(":") for parameter in _execute([self._program]).decode().split()]

    def run(self, sizes, arguments):
        sent = [
            (struct.pack("N", argument.nbytes) if kind != "value" else b"") + argument.tobytes()
            for (kind, _), argument in zip(self.signature, arguments, strict=True)
        ]
        received = memoryview(_execute([self._program, *map(str, sizes)], b"".join(sent)))
        for (kind, _), memory in zip(self.signature, arguments, strict=True):
            if kind == "out":
                memory[...] = np.frombuffer(received, memory.dtype, memory.size).reshape(memory.shape)
                received = received[memory.nbytes :]


class Counted:
    """In this process, and optimised, so that it can take whole books."""

    signature = None

    def __init__(self, code, name, options, check):
        self._library, self._teams = ctypes.CDLL(_built(code, name, options, check)), "#define TEAMS 1" in code

    def run(self, sizes, arguments):
        """For each warp of single threads, or each team: its node updates, those of its busiest thread, its threads."""
        blocks, threads, _ = sizes
        words = np.array([*sizes, *(each.ctypes.data if each.ndim else each for each in arguments)], np.int64)
        counts = np.zeros((blocks, 2) if self._teams else (blocks * threads, 2), np.int64)
        self._library.run(*(ctypes.c_void_p(array.ctypes.data) for array in (words, counts)))
        if self._teams:
            return *counts.T, threads
        warps = counts[:, 0].reshape(-1, 32)
        return warps.sum(axis=1), warps.max(axis=1), 32
