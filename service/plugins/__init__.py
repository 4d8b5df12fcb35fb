"""A lab's own analyses: finding them, and running each where it can do no harm."""
