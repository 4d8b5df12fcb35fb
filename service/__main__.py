"""``python -m boldstream.service`` is the ``boldstream`` command."""

from boldstream.service.cli import main

if __name__ == "__main__":
    main()
