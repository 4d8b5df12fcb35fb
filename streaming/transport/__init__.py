"""What the sockets are built from: endpoints, keys, and delivery without loss."""
