"""Which volume a file belongs to, and how many slices make one, where the headers do not say."""

from collections import Counter
from dataclasses import replace

from boldstream.streaming.adapters.assembly.pieces import Piece, Slice

Place = tuple[float, ...]


class Layout:
    """Works out which volume each piece belongs to.

    Learns from one series' pieces, in any order. Echoes are numbered before they come here.
    """

    def __init__(self) -> None:
        self.count: int | None = None  # slices in a volume
        self.echoes = 1
        self._stated: int | None = None
        self._per_file = 1
        self._files: dict[int, tuple[Place, int]] = {}  # by instance, until the count is known
        self._seen: dict[tuple[Place, int], int] = {}  # and how often

    def index(self, piece: Piece) -> int | None:
        """The index of a piece's volume, or None while that cannot be told."""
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


class EchoSorter:
    """Numbers the volumes and echoes of GE files that all claim to be the first echo.

    Only their ``serial`` numbers tell them apart. One whole volume shows where those start, and
    in which order the echoes come. The tag that announces such echoes has other uses, so files
    that do not bear it out pass unchanged.
    """

    def __init__(self, echoes: int, slices: int, tr: float) -> None:
        self._echoes, self._slices, self._tr, self._size = echoes, slices, tr, echoes * slices
        self._files: dict[int, Piece] = {}  # by serial number, until the order is known
        self._start = 0
        self._order: list[int] | None = None  # the echo of each file of a volume

    @property
    def waiting(self) -> bool:
        return bool(self._files)

    def add(self, piece: Piece) -> list[Piece]:
        """The pieces that can now be placed."""
        if self._order is not None:
            return [self._numbered(piece)]
        twin = self._files.get(piece.serial or 0, piece)
        if piece.serial is None or (piece.echo or 1) > 1 or twin.instance != piece.instance:
            return [*self._release([]), piece]
        self._files[piece.serial] = piece
        low = piece.serial
        while low - 1 in self._files and low > piece.serial - self._size:
            low -= 1
        for start in range(low, piece.serial + 1):
            if (found := self._learn(start)) is not None:
                return self._release(found)
        return []

    def _learn(self, start: int) -> list[int] | None:
        """The order, if the files from this serial number on are one volume."""
        serials = range(start, start + self._size)
        if not all(serial in self._files for serial in reversed(serials)):
            return None
        block = [self._files[serial] for serial in serials]
        instances = {piece.instance or 1 for piece in block}
        # The echoes of a slice either share an instance number or have one each.
        shared = len({piece.instance for piece in self._files.values()}) < len(self._files)
        span = self._slices if shared else self._size
        volume, offset = divmod(min(instances) - 1, span)
        if offset or len(instances) != span:
            return None
        by_place: dict[Place, list[Slice]] = {}
        order = []
        for each in (piece.slices[0] for piece in block):
            by_place.setdefault(each.place, []).append(each)
            order.append(len(by_place[each.place]))
        if len(by_place) != self._slices:
            return []
        for first, *_, last in (slices for slices in by_place.values() if len(slices) > 1):
            both = first.clocks.keys() & last.clocks.keys()
            if not shared and any(last.clocks[c] - first.clocks[c] > self._tr / 2 for c in both):
                return []
        self._start = start - volume * self._size
        return order

    def _release(self, order: list[int]) -> list[Piece]:
        self._order, files, self._files = order, self._files, {}
        return [self._numbered(piece) for piece in files.values()]

    def _numbered(self, piece: Piece) -> Piece:
        if not self._order or piece.serial is None:
            return piece
        index, place = divmod(piece.serial - self._start, self._size)
        series = replace(piece.series, echoes=self._echoes)
        return replace(piece, series=series, index=index, echo=self._order[place])


class RepeatSorter:
    """Numbers Philips' diffusion and ASL volumes, several of which share a temporal position.

    Files come slice by slice, so no volume is known before the series has paused.
    """

    def __init__(self) -> None:
        self._files: list[Piece] = []
        self._seen: dict[Place, dict[tuple[int, int], tuple[str, ...]]] = {}

    @property
    def waiting(self) -> bool:
        return bool(self._files)

    def add(self, piece: Piece) -> list[Piece]:
        self._files.append(piece)
        self._seen.setdefault(piece.slices[0].place, {})[_turn(piece)] = piece.weighting or ()
        return []

    def flush(self, final: bool) -> list[Piece]:
        lengths = {len(turns) for turns in self._seen.values()}
        if not self._files or not (
            final or (len(lengths) == 1 and len(self._seen) >= (self._files[0].count or 0))
        ):
            return []
        # A volume is named by its weighting and by which repeat of that it is, so that a
        # missing file does not shift the others.
        names: dict[Place, dict[tuple[int, int], object]] = {}
        for place, turns in self._seen.items():
            repeats: Counter[object] = Counter()
            for turn in sorted(turns):
                repeats[name := (turn[0], turns[turn])] += 1
                names.setdefault(place, {})[turn] = name, repeats[name]
        fullest_first = sorted(names.values(), key=len, reverse=True)
        order = dict.fromkeys(name for turns in fullest_first for name in turns.values())
        indices = {name: index for index, name in enumerate(order)}
        files, self._files = self._files, []
        return [replace(p, index=indices[names[p.slices[0].place][_turn(p)]]) for p in files]


def _turn(piece: Piece) -> tuple[int, int]:
    return piece.index or 0, piece.instance or 0
