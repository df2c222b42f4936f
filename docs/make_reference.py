"""Prints docs/reference.md from the declarations in the code; `make reference` runs it."""

from wellspec._compute.jobs import ClusterSettings
from wellspec._config.settings import Settings
from wellspec._results.columns import TABLES


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def default(field):
    return "" if field.is_required() or field.default in (None, (), []) else f"`{field.default}`"


def reference():
    parts = [
        "# Reference",
        "Generated from the code by `make reference`. The [Python API](api.md) has a page of its own.",
        "## Options of `run` and `inspect`",
        "Each is also a key of a workflow file and, with underscores, a keyword of `wellspec.screen`. A switch is "
        "turned off with `--no-`, as in `--no-null-check`.",
    ]
    groups = {}
    for name, field in Settings.model_fields.items():
        flag = f"--{name.replace('_', '-')} {field.json_schema_extra['metavar'] or ''}".strip()
        groups.setdefault(field.json_schema_extra["group"], []).append([f"`{flag}`", default(field), field.description])
    for group, rows in groups.items():
        parts += [f"### {group.capitalize()}", table(["Option", "Default", "Meaning"], rows)]
    rows = [[f"`{name}`", default(field), field.description] for name, field in ClusterSettings.model_fields.items()]
    parts += ["## Keys of a cluster file", table(["Key", "Default", "Meaning"], rows)]
    for name, columns in TABLES.items():
        parts += [f"## {name}.csv", table(["Column", "Meaning"], [[f"`{c.name}`", c.meaning] for c in columns])]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(reference())
