"""boldstream keys"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from boldstream.service.cli.output import plain


def keys(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="For `serve --keys`.")] = Path("keys"),
    client: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A machine to admit; repeatable. [default: scanner]"),
    ] = None,
) -> None:
    """Make the service's keys and token, and keys for its clients. None is ever replaced."""
    from boldstream.service.server.security import subject_token
    from boldstream.streaming.transport.keys import make_keys, read_token

    files = make_keys(folder, client or ["scanner"])
    # The service derives this token too, so the file is only for people to read.
    (subject := folder / "subject-token").touch(0o600)
    subject.write_text(subject_token(read_token(folder)) + "\n")
    shown = plain(str(folder))
    print(f"Start the service with --keys {shown}. The console's token is in {shown}/token.")
    print(f"The token that opens only the subject's page is in {shown}/subject-token.")
    for file in files:
        print(f"Copy {plain(str(file))} and the service.key beside it to that client, for --key.")
    print(f"To shut a client out, delete its file in {shown}/allowed.")
