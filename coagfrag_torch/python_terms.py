"""Messages are written in the terms of the command line. This puts them in those of Python."""

import re

_SELECTING = ("times", "sizes", "origin")
_WORDS = {"true": "True", "false": "False", "null": "None"}


def _value(text: str) -> str:
    if text.startswith("["):
        return f"({', '.join(map(_value, text[1:-1].split(',')))})"
    return _WORDS.get(text, text if re.fullmatch(r"[-+.\de]+", text) else f'"{text}"')


def _setting(match: re.Match[str]) -> str:
    section, name, value = match["section"], match["name"], match["value"]
    given = f"{name}={_value(value) if value else '...'}"
    if section == "data":
        return f"select({given})" if name in _SELECTING else given
    if section == "priors":
        return f'priors["{name}"]'
    if section in ("model", "kernel"):
        return f"the model's {given if value else name}"
    owners = {"solver.refinement": "Refinement", "basis": "BasisSettings"}
    return f"{owners.get(section, section.capitalize())}({given})"


_SETTING = re.compile(
    r"(?<![\w/.-])'?(?P<section>data|model|kernel|priors|noise|basis|solver\.refinement|solver)\."
    r"(?P<name>(?!(?:csv|tsv|txt|dat|xlsx|npz|mat|sum|nc)\b)[a-z_]+(?:\.\w+)?)"
    r"(?:=(?P<value>\[[^\]]*\]|[-+\w]+(?:\.\w+)?))?'?"
)


def in_python_terms(message: str) -> str:
    """For example, data.drop_spikes=false becomes drop_spikes=False."""
    message = re.sub(
        r"'unknown=\[([^\]]*)\]'", lambda x: f"unknown={x[1].split(',')}".replace("'", '"'), message
    )
    message = re.sub(r"\bmodel=(chamber|mill|tank)\b", lambda x: f"{x[1].capitalize()}()", message)
    message = re.sub(r"\bsolver=(\w+)", r'solver="\1"', message)
    return _SETTING.sub(_setting, message).replace(") select(", ", ")
