"""`--help` with the options under the questions that they answer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import click

OTHERS = "Options"


class Answer(click.Option):
    """An option that knows its question."""

    def __init__(self, *arguments: Any, question: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.question = question


class GroupedHelp(click.Command):
    def __init__(
        self, *arguments: Any, questions: Mapping[str, str] | None = None, **settings: Any
    ) -> None:
        """`questions` lists, in order, the flags of options that other commands share."""
        super().__init__(*arguments, **settings)
        self._questions = questions or {}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {question: [] for question in self._questions}
        of_flag = {
            flag: question for question, flags in self._questions.items() for flag in flags.split()
        }
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                question = (
                    option.question
                    if isinstance(option, Answer)
                    else of_flag.get(option.opts[-1], OTHERS)
                )
                groups.setdefault(question, []).append(record)
        for question, records in groups.items():
            with formatter.section(question):
                formatter.write_dl(records, col_max=24)
