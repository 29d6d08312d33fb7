"""Commands with many options: their help in groups, and options that take several words."""

import re

import click

# The headings of the help, in order, each with the names of its options' parameters. The few that a
# newcomer needs come first.
_GROUPS = {
    "Options to start with": "top frame_time out temperature ligand lags force",
    "Which frames are read": "join skip stride column rows columns periodic run_column md",
    "Features and states (by default they are chosen)": "features angles selection other cutoff "
    "unbound_distance tica tica_lag n_states states_from",
    "Macrostates, pathways and structures": "sets source target concentration samples solvent "
    "n_timescales",
    "Umbrella sampling and metadynamics": "windows biased bias bias_unit restrained per_radian "
    "discard",
    "The lag time, the delay and the error bars": "lagtime delay correct_populations n_slow "
    "bootstrap method",
    "Running": "jobs scheduler cache progress random_state as_json",
}
# The heading of all the options that no group names.
_OTHERS = "The estimator"


class ListOption(click.Option):
    """A `multiple` option that also takes the words after its value, while they match `pattern`.

    click has no option of variable length, so only a `GroupedHelp` command reads it this way.
    """

    pattern = r"[^-].*"  # By default, every word up to the next flag.


class GroupedHelp(click.Command):
    """A command whose help lists the options under headings, and which may have `ListOption`s."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Repeat the flag before each further word, so that `--lags 1 2` is `--lags 1 --lags 2`."""
        for option in self.params:
            if isinstance(option, ListOption):
                flag = option.opts[0]
                words = ["", ""]  # These stand before the first word.
                for word in args:
                    follows_value = words[-2] == flag or words[-1].startswith(f"{flag}=")
                    if follows_value and re.fullmatch(option.pattern, word):
                        words.append(flag)
                    words.append(word)
                args = words[2:]
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        left = {param.name: param.get_help_record(ctx) for param in self.params}
        groups = {
            title: [left.pop(name, None) for name in names.split()]
            for title, names in _GROUPS.items()
        }
        groups[_OTHERS] = list(left.values())
        for title, records in groups.items():
            rows = list(filter(None, records))
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=20)
