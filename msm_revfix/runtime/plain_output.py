"""What scikit-learn's pipelines ask of every step that has `transform`."""

from typing import Self


class PlainOutput:
    """Lets a pipeline's `set_output` pass over a step whose results are lists of arrays."""

    def set_output(self, *, transform: str | None = None) -> Self:
        """Only "default" is possible, as a list of trajectories is not one table."""
        if transform not in (None, "default"):
            raise ValueError(
                f"{type(self).__name__} gives one array a trajectory, which cannot be a "
                f"{transform} table. Use transform='default'."
            )
        return self
