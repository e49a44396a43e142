"""Whether this machine can run the checks that stand in for a GPU."""

import importlib.util
import os
import shutil
import sys

import pytest


def missing():
    if sys.platform != "linux":
        return "the CUDA checks need Linux"
    if importlib.util.find_spec("cupy_backends") is None:
        return "the CUDA checks need the cupy-cuda13x wheel"
    tools = [os.environ.get("CXX", "g++"), "c++filt"]
    return next((f"the CUDA checks need {tool}" for tool in tools if not shutil.which(tool)), None)


def require():
    if reason := missing():
        absent(reason)


def absent(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
