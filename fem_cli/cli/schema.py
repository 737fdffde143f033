"""fem schema"""

import json

import click

from fem_cli.cli.options import debug_option, loaded_plugins, plugin_option


@click.command()
@plugin_option
@debug_option
def schema() -> None:
    """Print the JSON Schema of a config, for completion in an editor.

    \b
    Example:
      fem schema > fem.schema.json
    """
    from fem_cli.config.schema import config_schema

    loaded_plugins()
    click.echo(json.dumps(config_schema(), indent=2))
