"""Say how to install the heavy readers, which are optional extras."""

from collections.abc import Iterator
from contextlib import contextmanager

from udrl.errors import InputError

_REQUIREMENTS = {"excel": "openpyxl", "minari": '"minari[hdf5]"', "parquet": "pyarrow"}


@contextmanager
def needs_extra(extra: str, needed_by: str) -> Iterator[None]:
    """Turn a failed import into an error with the install command."""
    try:
        yield
    except ImportError as error:
        # udrl is not on PyPI, where its name may be a stranger's.
        raise InputError(
            f"{needed_by} needs a package that is not installed ({error}). Run `pip install {_REQUIREMENTS[extra]}`, "
            f'or `pip install ".[{extra}]"` in the folder of udrl\'s source.'
        ) from error
