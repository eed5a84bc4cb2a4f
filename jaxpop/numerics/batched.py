"""Methods that also serve a batch of results, as `vmap` returns them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Method = TypeVar("Method", bound=Callable[..., Any])


def for_each_result(method: Method) -> Method:
    """Map a method over any leading axes of its result, which are those of its field `ok`."""

    @wraps(method)
    def mapped(self: Any, *args: Any, **options: Any) -> Any:
        if self.ok.ndim == 0:
            return method(self, *args, **options)
        return jax.vmap(lambda one: mapped(one, *args, **options))(self)

    return cast(Method, mapped)
