"""The exception for a run that has lost its workers."""


class WorkersLostError(RuntimeError):
    """A run cannot go on without its workers. Nothing is wrong with its input or saved results."""


def workers_lost(what: str, remedy: str) -> WorkersLostError:
    return WorkersLostError(
        f"{what}; {remedy}, and run the same command again to resume from the saved results"
    )
