"""The table of costs of a GPU, from its generation and size.

The figures come from NVIDIA's data sheets and from published timings of cuSOLVER, not from a
measurement of ours.
"""

import functools

import cupy

from gpurandla.backends.costs import Costs, Precision

_FAST_DOUBLE = {(6, 0), (7, 0), (8, 0), (9, 0), (10, 0)}  # data-centre cards
_MULTIPLY_ADDS = 1.4e9  # a second in one lane, at the usual clock and efficiency


def costs_of_card(capability: tuple[int, int], processors: int) -> Costs:
    is_data_centre, has_tf32 = capability in _FAST_DOUBLE, capability >= (8, 0)
    single = processors * (64 if capability <= (8, 0) else 128) * _MULTIPLY_ADDS
    # Tensor cores bring double up to single on the data-centre cards that have TF32.
    slowdown = (1 if has_tf32 else 2) if is_data_centre else (64 if has_tf32 else 32)
    rates: dict[Precision, float] = {"float64": single / slowdown, "float32": single}
    if has_tf32:
        rates["tf32"] = single * (4 if is_data_centre else 1.5)
    bandwidth = processors * (1.6e10 if is_data_centre else 7e9)
    return Costs(
        rates=rates,
        sparse_rate=bandwidth / 2,  # four bytes for each, from a cache at twice the bandwidth
        bandwidth=bandwidth,
        stream_bandwidth=1.2e10,
        call=1.5e-5,
        eigh=(3e-4, 1.2e-5, 0.0, 5 / rates["float64"]),
        stacked_eigh=(0.0, 2e-5, 0.0, max(1.2e-8, 160 * processors / rates["float64"])),
        wave=4 * processors,
        host_order=128,
    )


@functools.cache
def costs(index: int) -> Costs:
    card = cupy.cuda.runtime.getDeviceProperties(index)
    return costs_of_card((card["major"], card["minor"]), card["multiProcessorCount"])
