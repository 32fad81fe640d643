"""The error for cells that cannot be read."""


class UnreadableError(ValueError):
    """Its message is its `cause`, and then the remedy for a user of the command.

    Another caller has other remedies, and so uses the cause alone.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause + remedy)
        self.cause = cause
