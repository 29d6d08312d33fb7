"""A command's help, with the few options that a newcomer needs first and the rest in groups."""

import click

_GROUPS = {
    "Options to start with": "top frame_time out temperature ligand lags force",
    "Which frames are read": "join skip stride column rows columns periodic run_column",
    "Features and states (by default they are chosen)": "features angles select other cutoff "
    "unbound_distance tica tica_lag states states_from",
    "Sets, pathways and structures": "sets source target concentration samples solvent timescales",
    "Umbrella sampling and metadynamics": "windows biased bias bias_unit restrained per_radian "
    "discard",
    "The lag, the delay and the error bars": "lag delay correct_populations n_slow bootstrap "
    "error_bars",
    "Running": "jobs scheduler cache progress seed as_json",
}
_OTHERS = "The estimator"


class GroupedHelp(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        left = {p.name: row for p in self.params if (row := p.get_help_record(ctx))}
        groups = {
            title: [left.pop(name) for name in names.split() if name in left]
            for title, names in _GROUPS.items()
        }
        for title, rows in (groups | {_OTHERS: list(left.values())}).items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=20)
