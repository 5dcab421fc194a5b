"""Builds and searches a FAISS index whose inverted lists stay in a mapped file.

usage: vector_index.py build FILE BYTES
       vector_index.py search FILE ROUNDS SECONDS SEED
"""

import importlib
import importlib.util
import sys
import time

# Vectors of the SIFT data sets' size, with an id of 8 bytes each.
DIMENSIONS = 128
ENTRY_BYTES = 4 * DIMENSIONS + 8

LISTS = 1024
LISTS_PER_QUERY = 8
NEIGHBOURS = 10


def build(path: str, size: int) -> None:
    """Makes no file if FAISS is not installed, and the benchmark then says so."""
    if importlib.util.find_spec("faiss") is None:
        return
    faiss = importlib.import_module("faiss")
    vectors = faiss.randn((size // ENTRY_BYTES, DIMENSIONS), 1)
    # Drawn vectors have no clusters to learn. Centres of one length share them out evenly.
    centres = faiss.randn((LISTS, DIMENSIONS), 2)
    faiss.normalize_L2(centres)
    quantizer = faiss.IndexFlatL2(DIMENSIONS)
    quantizer.add(centres)
    index = faiss.IndexIVFFlat(quantizer, DIMENSIONS, LISTS)
    index.add(vectors)
    faiss.write_index(index, path)


def search(path: str, rounds: int, seconds: int, seed: int) -> None:
    """Prints each round's queries a second."""
    faiss = importlib.import_module("faiss")
    faiss.omp_set_num_threads(1)
    index = faiss.read_index(path, faiss.IO_FLAG_MMAP | faiss.IO_FLAG_READ_ONLY)
    index.nprobe = LISTS_PER_QUERY
    # It would start a thread for each list of each query.
    faiss.downcast_InvertedLists(index.invlists).prefetch_nthread = 0
    for round_ in range(rounds):
        queries = faiss.randn((1024, DIMENSIONS), 3 + seed * rounds + round_)
        started, done = time.monotonic(), 0
        while time.monotonic() - started < seconds:
            _, found = index.search(queries[done % len(queries)][None], NEIGHBOURS)
            if not 0 <= found.min() <= found.max() < index.ntotal:
                sys.exit(f"the index gave wrong neighbours: {found}")
            done += 1
        print(done / (time.monotonic() - started))


if __name__ == "__main__":
    action, file, *numbers = sys.argv[1:]
    if action == "build":
        build(file, *map(int, numbers))
    else:
        search(file, *map(int, numbers))
