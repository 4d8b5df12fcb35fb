"""An evoked MEG recording, and the fields that dipoles would give in it. Only this uses MNE."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from boldstream.algorithms.core.arrays import F64, Bools
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.markers import MarkerSet
from boldstream.service.inputs.settings import require
from boldstream.streaming.files.text import unreadable

_USUAL_CENTRE = np.array([0.0, 0.0, 40.0])  # mm, in head coordinates
_LEAST_BASELINE = 10  # samples
_LEAST_SHAPE = 20  # points


@contextmanager
def _mne() -> Iterator[Any]:
    # MNE would compile for ten seconds, to save milliseconds on so few dipoles.
    os.environ.setdefault("MNE_USE_NUMBA", "false")
    try:
        import mne
    except ImportError:
        raise InputError(
            'dipoles need MNE-Python: in boldstream\'s folder, run pip install ".[meg]"'
        ) from None
    with mne.use_log_level("error"):
        yield mne


class MegRecording:
    """One condition of a FIF file. Places are in mm, in Neuromag's head coordinates.

    MNE converts every maker's data to that frame, CTF's too. ``centre`` is that of the spherical
    head, and ``baseline`` marks the times before the stimulus, if there are enough.
    """

    def __init__(self, path: Path, condition: str | None) -> None:
        self._path, self._evoked = path, _read(path, condition)
        info = self._evoked.info
        self.condition = str(self._evoked.comment)
        self.times: F64 = np.array(self._evoked.times, np.float64)
        self.baseline: Bools = (self.times < 0) & ((self.times < 0).sum() >= _LEAST_BASELINE)
        self.warnings: list[str] = []
        if not self.baseline.any():
            self.warnings.append(
                f"{path} has under {_LEAST_BASELINE} samples before the stimulus, so the sensors' "
                "noise is guessed and their offsets are not removed, which can spoil the fit"
            )
        if info.get("maxshield"):
            raise InputError(f"{path}: was recorded with active shielding; run MaxFilter on it")
        with _mne() as mne:
            self._picks = mne.pick_types(info, meg=True, ref_meg=False, exclude="bads")
            if not len(self._picks):
                raise InputError(f"{path}: has no good MEG channels; EEG is not supported")
            if not np.isfinite(data := self._evoked.data[self._picks]).all() or not data.any():
                raise InputError(f"{path}: its MEG data are blank, or have missing values")
            # Older versions of MNE store the identity where there is no position.
            if not info["dev_head_t"] or np.array_equal(info["dev_head_t"]["trans"], np.eye(4)):
                raise InputError(f"{path}: does not say where the head lay among the sensors")
            fiff = mne.io.constants.FIFF
            dig = [p for p in info["dig"] or () if p["coord_frame"] == fiff.FIFFV_COORD_HEAD]
            cardinal = {p["ident"]: p["r"] for p in dig if p["kind"] == fiff.FIFFV_POINT_CARDINAL}
            idents = fiff.FIFFV_POINT_NASION, fiff.FIFFV_POINT_LPA, fiff.FIFFV_POINT_RPA
            self.landmarks = None
            if set(idents) <= set(cardinal):
                places = 1000 * np.array([cardinal[each] for each in idents], np.float64)
                self.landmarks = MarkerSet(str(path), ["nasion", "lpa", "rpa"], places)
            if sum(p["kind"] == fiff.FIFFV_POINT_EXTRA for p in dig) >= _LEAST_SHAPE:
                fit = mne.bem.fit_sphere_to_headshape(info, "extra", units="mm")
                self.centre: F64 = np.array(fit[1], np.float64)
            else:
                self.centre = _USUAL_CENTRE
                self.warnings.append(
                    f"{path} has no digitised head shape, so the head is taken for a sphere "
                    "centred 40 mm above the line between the ears"
                )

    def whitened(self, places: F64) -> tuple[F64, F64]:
        """The gain ``[place, sensor, 3]`` for 1 nAm, and the field ``[sensor, time]``.

        Both have the file's projections applied, and each kind of sensor is weighted by its noise.
        """
        evoked, picks = self._evoked, self._picks
        names, data = [evoked.ch_names[n] for n in picks], evoked.data[picks]
        if self.baseline.any() and evoked.baseline is None:
            data = data - data[:, self.baseline].mean(axis=1, keepdims=True)
        with _mne() as mne:
            sphere = mne.make_sphere_model(self.centre / 1000, head_radius=None)
            normals = np.tile([0.0, 0.0, 1.0], (len(places), 1))
            sources = mne.setup_volume_source_space(pos={"rr": places / 1000, "nn": normals})
            try:
                # With no transform, the sources are taken to be in head coordinates.
                forward = mne.make_forward_solution(evoked.info, None, sources, sphere, eeg=False)
            except (RuntimeError, ValueError) as error:
                raise InputError(f"{self._path}: MNE cannot model its sensors: {error}") from None
            rows = [forward["sol"]["row_names"].index(name) for name in names]
            kinds, noise = np.array(evoked.get_channel_types(picks)), {}
            for kind in map(str, np.unique(kinds)) if self.baseline.any() else ():
                noise[kind] = float(data[kinds == kind][:, self.baseline].std())
            cov = mne.make_ad_hoc_cov(evoked.info, noise if all(noise.values()) and noise else None)
            whitener, order = mne.cov.compute_whitener(cov, evoked.info, picks, pca=True)
        assert order == names
        gain = 1e-9 * whitener @ forward["sol"]["data"][rows]
        return gain.reshape(len(gain), len(places), 3).transpose(1, 0, 2), whitener @ data


def _read(path: Path, condition: str | None) -> Any:
    with _mne() as mne:
        try:
            path.open("rb").close()
        except OSError as error:
            raise unreadable(path, error) from None
        try:
            stored = mne.read_evokeds(path, allow_maxshield="yes")
            found = [each for each in stored if each.kind == "average"]
        except Exception:  # a wrong file raises errors of many kinds
            found = []
    if not found:
        raise InputError(
            f"{path}: not a FIF file of evoked responses, or a damaged one; average the recording "
            "in MNE-Python, and save it as NAME-ave.fif"
        )
    names = [str(each.comment) for each in found]
    if condition is None and len(found) > 1:
        raise InputError(f"{path}: choose with --condition among {', '.join(map(repr, names))}")
    if condition is not None:
        require(condition, names, "condition")
        if names.count(condition) > 1:
            raise InputError(f"{path}: several conditions are named {condition!r}; rename them")
    return found[0 if condition is None else names.index(condition)]
