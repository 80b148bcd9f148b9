"""How any nightly job cuts its book into parts, and where those run."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

from batches.call.options import whole_number
from batches.reading.arrow_files import ArrowFiles
from batches.reading.clean_file import CleanFile
from batches.reading.source import Chunk
from gpu_lattice._cli.session import Session
from gpu_lattice._jobs.executors import Executor, on_dask, on_threads
from gpu_lattice._jobs.parts import Parts
from gpu_lattice._pricing.run import ROWS_ON_GPU

ROWS_SAMPLED = 200  # to refuse a call that cannot work before anything is written
_FEWEST_PARTS, _FEWEST_PART_ROWS = 16, 1_000
_MOST_PART_ROWS = 25_000  # on a CPU: enough to sort into like lanes, few enough to bound the memory


def on_gpu(session: Session) -> bool:
    run = session.run
    return run.backend == "cuda" if session.flags.get("scheduler") else not run.job.backend.on_cpu


def given_part_rows(session: Session) -> int | None:
    return whole_number("--part-rows", session.flags.get("part_rows"), 10**7)


def part_rows(session: Session, book: CleanFile, repeats: int = 1) -> int:
    """Small books are cut finer, so that every core has a part."""
    # A sweep takes more results, because its scenarios may share lattices and leave few to sort.
    most = _MOST_PART_ROWS * min(repeats, 4)
    wanted = ROWS_ON_GPU if on_gpu(session) else min(max(book.rows * repeats // _FEWEST_PARTS, _FEWEST_PART_ROWS), most)
    return max((given_part_rows(session) or wanted) // repeats, 1)


def threads_for(session: Session) -> int:
    """A GPU waits on the host, which gets a few of its large parts ready at once."""
    return session.run.threads if session.run.job.backend.on_cpu else min(session.run.threads, 4)


@contextmanager
def in_folder(session: Session, rows: int, *, sums: bool = False) -> Iterator[tuple[Parts, Executor]]:
    scheduler = session.flags.get("scheduler")
    # A scheduler is reached before the folder is made, and the threads stop before it is let go.
    with (
        on_dask(scheduler) if scheduler else nullcontext() as cluster,
        session.open_folder(rows, sums=sums) as parts,
        nullcontext(cluster) if cluster else on_threads(threads_for(session)) as executor,
    ):
        yield parts, executor


def chunks_for(session: Session, book: CleanFile, rows: int) -> Iterable[Chunk | None]:
    """Workers read their own rows of Parquet and Arrow. Text cannot be entered halfway, so it is sent to them."""
    if session.flags.get("scheduler") and isinstance(book.source, ArrowFiles):
        return [None] * max(-(-book.rows // rows), 1)
    return book.raw_chunks(rows)
