"""A run whose rows go to the disk as they are valued, so that a book of any size fits in memory."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir
from typing import TYPE_CHECKING, Any

from ...specs.errors import ThieleError
from .chunk_values import widened
from .cluster import dispatcher
from .product_totals import ProductTotals
from .run import BookRun
from .totals import BookSummary

if TYPE_CHECKING:
    import polars as pl


_HELD_BYTES = 1_000_000


class Spool:
    """Frames that wait in a nameless file, which vanishes however the run ends.

    The file is in `folder`, or in the temporary folder if that is None.
    """

    def __init__(self, folder: Path | None) -> None:
        self.columns: list[str] | None = None  # that every frame is given, once they are all known
        self._folder = folder
        self._file = SpooledTemporaryFile(_HELD_BYTES, dir=str(folder) if folder else None)  # noqa: SIM115
        self._sizes: list[int] = []

    def add(self, frame: "pl.DataFrame") -> None:
        """Append a frame. An empty one is kept only if it is the first, for the sake of its columns."""
        if self._sizes and frame.is_empty():
            return
        buffer = BytesIO()
        frame.write_ipc(buffer)
        try:
            self._sizes.append(self._file.write(buffer.getbuffer()))
            self._file.flush()
        except OSError as error:
            raise ThieleError(
                f"the results cannot be written: {error.strerror or error}. Check that the disk has room "
                "and that the folder may be written to.",
                file=self._folder or gettempdir(),
            ) from None

    def __iter__(self) -> "Iterator[pl.DataFrame]":
        """Read the frames back in order. There is at least one, once any has been added."""
        import polars as pl

        start = 0
        for size in self._sizes:
            self._file.seek(start)
            frame, start = pl.read_ipc(self._file.read(size)), start + size
            yield frame if self.columns is None else widened(frame, self.columns)

    def close(self) -> None:
        """Discard the frames and their file."""
        with suppress(OSError):  # what could not be flushed has been reported
            self._file.close()


@dataclass(frozen=True)
class BookRows:
    """A valued book with its rows as frames, which may be on the disk or in memory."""

    outcome: BookSummary
    policies: "Iterable[pl.DataFrame]"  # empty unless they were to be kept
    rejected: "Iterable[pl.DataFrame]"
    products: ProductTotals | None  # None unless they were asked for
    labels: "Iterable[pl.DataFrame]"  # of the policies, for `products`

    def labelled_policies(self) -> "pl.DataFrame":
        """Give all the policies, each with its product and groups if the run noted them."""
        policies = joined(self.policies)
        return self.products.labelled(policies, joined(self.labels)) if self.products else policies


def joined(frames: "Iterable[pl.DataFrame]") -> "pl.DataFrame":
    """Give frames with the same columns as one."""
    import polars as pl

    return pl.concat(list(frames))


@contextmanager
def spooled(
    run: BookRun, scheduler: Any, keep: bool, folder: Path | None, by_product: bool = False
) -> Iterator[BookRows]:
    """Value a book, spooling its rejected rows and, with `keep`, its policies.

    With `by_product`, the policies are totalled by product too. The spools last until the context ends.
    """
    with ExitStack() as spools:
        policies, rejected, labels = Spool(folder), Spool(folder), Spool(folder)
        products = ProductTotals(run) if by_product else None
        for spool in (policies, rejected, labels):
            spools.callback(spool.close)
        for results in run.values(dispatcher(scheduler)):
            policies.add(results.policies if keep else results.policies.clear())
            rejected.add(results.rejected)
            if products:
                products.add(results)
                labels.add(results.analysed)
            del results  # before the next is made
        outcome = run.outcome()
        policies.columns = outcome.columns
        yield BookRows(outcome, policies, rejected, products, labels)
