"""Reading and checking what is given on the command line."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import ThieleError
from .flags import SetOption, option

SOME_REJECTED = 1
ScenarioOption = Annotated[
    int | None, option("--scenario", "K", "Use only the economic scenario with this number.")
]
_ONE_SCENARIO = "scenarios.only"
_FILE_KEY = re.compile(r"\b(sheet|decimal|date_order|encoding|separator) = ")


def share(text: str, name: str) -> float:
    """Read a decimal or a percentage, such as 0.1 or 10%. An error blames the flag `name`."""
    try:
        return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        raise ThieleError(f'"{text}" is not a rate. Write 0.1 or 10%.', key=name) from None


def share_option(name: str, meaning: str) -> Any:
    """Declare a flag that takes a share strictly between 0 and 1, as 0.95 or 95%."""

    def parse(text: object) -> float:
        if not 0 < (number := share(str(text), name)) < 1:
            raise ThieleError(f"{text} should lie strictly between 0 and 1. Write 0.95 or 95%.", key=name)
        return number

    return typer.Option(name, metavar="SHARE", help=meaning, show_default=False, parser=parse)


def refuse(flags: Mapping[str, object], why: str) -> None:
    """Refuse the first of these flags whose value is not None. `why` follows its name in the error."""
    for flag, given in flags.items():
        if given is not None:
            raise ThieleError(f"{flag} {why}")


def need_policies(policies: Path | None, flags: Mapping[str, object]) -> None:
    """Refuse any of these flags that was given without `--policies`."""
    if policies is None:
        refuse(flags, "goes with --policies. Add a policy file, or leave it out.")


def chosen_specs(
    given: Sequence[str], policies: Path | None, spec_column: str | None
) -> str | dict[str, str]:
    """The one spec's path or, with a column that chooses among them, each path by its label."""
    if spec_column is not None:
        labelled: dict[str, str] = {}
        for argument in given:
            label, path = (
                (Path(argument).stem, argument)
                if "=" not in argument or os.path.exists(argument)
                else argument.split("=", 1)
            )
            if labelled.setdefault(label, path) != path:
                raise ThieleError(
                    f'two specs are labelled "{label}". Write LABEL=SPEC, each with its own label.'
                )
        return labelled
    if len(given) == 2 and not policies and not given[1].lower().endswith(".toml"):
        raise ThieleError(f"{given[1]} is not a spec. For a file of policies, write --policies {given[1]}.")
    if len(given) > 1:
        raise ThieleError(
            f"there are {len(given)} specs: {', '.join(given)}. Give one, or name the column of "
            "--policies that chooses among them with --spec-column."
        )
    return given[0]


def set_fields(settings: list[str] | None) -> dict[str, Any]:
    """Read the fields and keys of the basis that `--set` replaces. A value is TOML, or else plain text."""
    import tomli

    fields: dict[str, Any] = {}
    for setting in settings or ():
        name, _, text = (part.strip() for part in setting.partition("="))
        if not name or not text:
            raise ThieleError(f'"{setting}" is not FIELD=VALUE. Write --set entry_age=45.', key="--set")
        if name == "basis":
            raise ThieleError(f"basis is not a policy field. Write --basis {text}.", key="--set")
        if name == "interest":
            raise ThieleError(
                f"interest belongs to the basis. Write --set basis.interest={text}.", key="--set"
            )
        try:
            # In brackets, so that a # or a new line cannot end the value early.
            [fields[name]] = tomli.loads(f"value = [{text}]")["value"]
        except (ValueError, RecursionError):
            fields[name] = text
    return fields


def number_or_text(text: str) -> int | str:
    """Read the value of a file's key: a plainly written whole number is one, and 007 stays text."""
    return int(text) if text.isdecimal() and len(text) < 10 and str(int(text)) == text else text


def with_scenario_flag(command: Callable[..., None]) -> Callable[..., None]:
    """The command with the flag `--scenario`, if its `--set` replaces a spec's fields and keys."""
    signature = inspect.signature(command)
    if "settings" not in signature.parameters or signature.parameters["settings"].annotation != SetOption:
        return command

    @wraps(command)
    def run(scenario: int | None = None, **arguments: Any) -> None:
        if scenario is not None:
            arguments["settings"] = [*(arguments["settings"] or ()), f"{_ONE_SCENARIO}={scenario}"]
        try:
            command(**arguments)
        except ThieleError as error:
            if scenario is not None and error.key == f"--set {_ONE_SCENARIO}":
                error.key = "--scenario"
            raise

    flag = inspect.Parameter(
        "scenario", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=ScenarioOption
    )
    run.__annotations__ = {**command.__annotations__, "scenario": ScenarioOption}
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), flag])  # type: ignore[attr-defined]
    return run


def naming_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with errors that blame a flag, and not the spec, for what a flag set."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        fields = set_fields(arguments.get("settings"))
        try:
            command(**arguments)
        except ThieleError as error:
            for fault in (error, *error.others):
                _place_file_keys(fault, arguments)
                name = (fault.key or "").removeprefix("policy.")
                if (setting := _setting_at_fault(name, fields)) is not None:
                    fault.file, fault.line, fault.key = None, None, f"--set {setting}"
                elif (
                    name in ("by", "spec_column", "scheduler", "reserve_floor", "radix", "count")
                    and arguments.get(name) is not None
                ):
                    fault.file, fault.line, fault.key = None, None, f"--{name.replace('_', '-')}"
            raise

    return run


def _setting_at_fault(key: str, settings: Mapping[str, Any]) -> str | None:
    """The name by which `--set` is blamed for an error at `key`, or None if it is the spec's.

    A key of the basis is to blame for what lies within it, and for the entry that it lies in.
    """
    if key in settings or any(key.startswith(f"{name}.") for name in settings if "." in name):
        return key
    is_entry = key.count(".") >= (2 if key.startswith("bases.") else 1)
    return next((name for name in settings if is_entry and name.startswith(f"{key}.")), None)


def _place_file_keys(error: ThieleError, arguments: Mapping[str, Any]) -> None:
    """Add to an error that asks for a key of a file, such as `sheet`, where that key is to be given."""

    def about(name: str) -> bool:
        file = arguments.get(name)
        return bool(file and error.file and os.path.abspath(error.file) == os.path.abspath(file))

    if about("histories"):
        error.message = _FILE_KEY.sub(r"--set \1=", error.message)
    elif about("policies") and _FILE_KEY.search(error.message) and "[portfolio]" not in error.message:
        error.message += " It goes under [portfolio] in the spec."
