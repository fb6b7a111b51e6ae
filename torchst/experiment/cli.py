"""The `torchst` command."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from torchst import __version__
from torchst.errors import TorchstError, TorchstWarning

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torchst {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian space-time statistics."""


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="The experiment's TOML file.")],
    out: Annotated[Path, typer.Option(help="The folder for the results. It must not hold a run yet.")],
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in inference.method=hmc."),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")] = False,
) -> None:
    """Fit the model of a config, score it on the holdout, and write a report."""
    with warnings.catch_warnings():
        _show_warnings_plainly()
        try:
            # Imported here so that --help and a bad config do not wait for torch.
            from torchst.experiment.config import read_config

            settings = read_config(config, overrides or [])
            from torchst.experiment.runner import run_experiment

            outcome = run_experiment(settings, out, progress=not quiet)
        except TorchstError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(2) from None
    typer.echo(outcome)


def _show_warnings_plainly() -> None:
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if issubclass(category, TorchstWarning):
            typer.echo(f"Warning: {message}", err=True)
        else:
            usual(message, category, *where, **options)

    warnings.simplefilter("default", TorchstWarning)
    warnings.showwarning = show
