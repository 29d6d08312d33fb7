"""What scikit-learn's pipelines ask of every step that has `transform`."""

from typing import Self


class PlainOutput:
    """Lets a pipeline's `set_output` pass over a step whose results are lists of arrays."""

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept scikit-learn's choice of output container.

        Args:
            transform: None or "default", since a list of trajectories is not one table.

        Returns:
            This estimator.
        """
        if transform not in (None, "default"):
            raise ValueError(
                f"{type(self).__name__} gives one array a trajectory, which cannot be a "
                f"{transform} table. Use transform='default'."
            )
        return self
