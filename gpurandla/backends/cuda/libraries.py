"""Whether CuPy finds the CUDA libraries, which it would otherwise miss in the middle of a call."""

import functools
import threading

import cupy

_NAMES = {"nvrtc": "NVRTC", "cublas": "cuBLAS", "cusparse": "cuSPARSE", "cusolver": "cuSOLVER"}
_LOCK = threading.Lock()


def problem() -> str | None:
    with _LOCK:  # NVRTC 13.0 fails if two threads are the first to use it
        return _first_use()


@functools.cache
def _first_use() -> str | None:
    missing = [title for name, title in _NAMES.items() if not _loads(name)]
    if not missing:
        return None
    package = f"cupy-cuda{cupy.cuda.runtime.runtimeGetVersion() // 1000}x[ctk]"
    return f'CuPy cannot load {", ".join(missing)}; run: pip install "{package}"'


def _loads(name: str) -> bool:
    try:
        library = getattr(cupy.cuda, name)
        if name == "nvrtc":  # this module loads its library only when it is called
            library.getVersion()
    except (ImportError, OSError, RuntimeError):
        return False
    return True
