"""The `tmdbench` command. Each subcommand is a thin call to a public function of `experiments`.

Nothing heavy is imported until a subcommand runs, so that `--help` is instant.
"""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from experiments.cli import measuring, simulating


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Typer prints its own errors, such as a misspelt option. They are wrapped like ours."""
        try:
            return super().invoke(ctx)
        except Exception as error:
            if hasattr(error, "format_message"):
                from experiments.cli.terminal import fitted

                text = fitted(f"Error: {error.format_message()}").removeprefix("Error:").lstrip()
                error.format_message = lambda: text
            raise


app = typer.Typer(
    cls=_Commands,
    help="Simulate time-multiplexed photon detectors, reconstruct photon statistics from their "
    "time tags or a lab's own, and check for fake nonclassicality.\n\n"
    "Exit status: 0 done, 1 a sweep caught the verdict faking, 2 bad input, "
    "70 or more stopped for another reason.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        from reconstruction.base.provenance import version

        print(f"tmdbench {version()}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version and exit."
        ),
    ] = False,
) -> None:
    from experiments.cli.notices import saying_what_is_kept, saying_when_compiling

    context.with_resource(saying_what_is_kept())
    context.with_resource(saying_when_compiling())


for _command in (
    *(simulating.paper, simulating.simulate, simulating.predict),
    *(measuring.inspect, measuring.analyze, measuring.calibrate),
    *(simulating.sweep, simulating.hunt, simulating.design, simulating.compare, simulating.budget),
    simulating.example,
):
    app.command()(_command)
