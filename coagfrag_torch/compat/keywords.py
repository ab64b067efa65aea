"""Lets a function take arguments under the names of earlier releases."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def old_keywords(**names: str) -> Callable[[Function], Function]:
    """`names` lead from the old to the new. An old one wins, as `dataclasses.replace` needs."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for old in names.keys() & keywords.keys():
                keywords[names[old]] = keywords.pop(old)
            return function(*arguments, **keywords)

        return cast(Function, call)

    return decorate
