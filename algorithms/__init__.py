"""Arrays in, arrays out: no sockets, files, threads, clocks or logging."""
