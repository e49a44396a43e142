import tracemalloc


def peak_bytes(run):
    """The most that a warm call allocates at once."""
    run()
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
