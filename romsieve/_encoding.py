"""Python values as the service takes them: requests as JSON, and matrices as files."""

import io
import json
from collections.abc import Mapping
from typing import Any

from romsieve._errors import InvalidRequestError


def as_json(value: Any) -> bytes:
    """NumPy's arrays and scalars become lists and numbers. A NaN is left for the service to locate."""

    def plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return dict(item)
        if hasattr(item, "tolist"):
            return item.tolist()
        if isinstance(item, range):
            return list(item)
        raise InvalidRequestError(
            f"A {type(item).__name__} cannot be sent: {str(item)[:60]}. Give numbers, text, lists or dicts."
        )

    try:
        return json.dumps(value, default=plain).encode()
    except (TypeError, ValueError) as error:
        raise InvalidRequestError(f"The request cannot be sent as JSON ({error}). Correct it.") from None


def as_file(name: str, matrix: Any) -> tuple[str, io.BytesIO]:
    """A file whose name gives the matrix its role. Sparse matrices stay sparse."""
    import numpy as np
    import scipy.sparse as sp

    content, is_sparse = io.BytesIO(), sp.issparse(matrix)
    if is_sparse:
        # By coordinates, since the pointers of a compressed n x n^2 matrix could be huge.
        sp.save_npz(content, sp.coo_array(matrix if matrix.ndim == 2 else matrix[:, None]), compressed=False)
    else:
        try:
            np.save(content, np.asarray(matrix, complex if np.iscomplexobj(matrix) else float))
        except (TypeError, ValueError):
            raise InvalidRequestError(
                f"{name} is no matrix of numbers. Give a NumPy array or a SciPy sparse matrix; "
                "names, parameters and terms belong in `spec`."
            ) from None
    content.seek(0)
    return f"{name}.{'npz' if is_sparse else 'npy'}", content
