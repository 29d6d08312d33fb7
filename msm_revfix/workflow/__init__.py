"""The whole way from files to a checked model: `Dataset`, the lag, `Study` and its verdict."""
