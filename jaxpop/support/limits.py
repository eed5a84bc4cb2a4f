"""Refusing input that is too large, before it can exhaust memory, stack or time."""

from jaxpop.support.errors import InputError


def check_limit(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a `size` above `limit`; `what` has `{}` where the size goes."""
    if size > limit:
        cause = what.replace("{}", f"{size:,}")
        raise InputError(f"{cause}; the limit is {limit:,}. {remedy}")
