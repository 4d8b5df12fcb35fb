"""Which volume a file belongs to, and how many slices make one, where the headers do not say."""

from boldstream.streaming.adapters.pieces import Piece

Place = tuple[float, ...]


class Layout:
    """Learns from one series' pieces, in any order. Echoes are numbered before they come here."""

    def __init__(self) -> None:
        self.count: int | None = None  # slices in a volume
        self.echoes = 1
        self._stated: int | None = None
        self._per_file = 1
        self._files: dict[int, tuple[Place, int]] = {}  # by instance, until the count is known
        self._seen: dict[tuple[Place, int], int] = {}  # and how often

    def index(self, piece: Piece) -> int | None:
        """None while it cannot be told."""
        if piece.index is not None or self.count is None:
            return piece.index
        files = -(-self.count // self._per_file) * self.echoes
        return ((piece.instance or 1) - 1) // files

    def add(self, piece: Piece, echo: int) -> None:
        self.echoes = max(self.echoes, piece.series.echoes, echo)
        if self.count is not None:
            return
        self._stated, self._per_file = piece.count, len(piece.slices)
        if piece.count and (piece.index is not None or piece.count == len(piece.slices)):
            self.count = piece.count
            return
        for each in piece.slices:
            self._seen[each.place, echo] = self._seen.get((each.place, echo), 0) + 1
        if piece.instance is not None and len(piece.slices) == 1:
            self._files[piece.instance] = piece.slices[0].place, echo
            self.count = self._by_block(piece.instance) or self._by_repeat(piece.instance)

    def settle(self, final: bool) -> None:
        """Nothing has come for a while, so take the positions seen so far to be all there are."""
        places = {place for place, _ in self._seen}
        if self.count is not None or not places:
            return
        repeated = min(self._seen.values()) > 1
        # Half a volume of a scan that has stalled also looks like a whole one.
        if (repeated and (final or not self._stated)) or (final and not self._stated):
            self.count = len(places)

    def _by_block(self, instance: int) -> int | None:
        """The stated count, once that many files in a row bear it out."""
        if not self._stated:
            return None
        size = self._stated * self.echoes
        start = (instance - 1) // size * size + 1
        block = {self._files.get(number) for number in range(start, start + size)}
        return self._stated if None not in block and len(block) == size else None

    def _by_repeat(self, instance: int) -> int | None:
        """A volume ends where a position repeats, in an unbroken row of files."""
        number = instance
        while number - 1 in self._files:
            number -= 1
        row: dict[tuple[Place, int], None] = {}
        while (file := self._files.get(number)) is not None:
            if file in row:
                places = len({place for place, _ in row})
                return places if file == next(iter(row)) and places > 1 else None
            row[file], number = None, number + 1
        return None
