"""The running service: sockets, configuration, HTTP and the console."""
