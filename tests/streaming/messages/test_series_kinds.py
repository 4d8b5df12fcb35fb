"""Descriptions as sites write them."""

import numpy as np
import pytest

from boldstream.streaming import Volume
from boldstream.streaming.messages.series_kinds import kind_of, other_contrast

NAMES = {
    "bold": "bold_ASL_signs,task-adcue,fMRI_diff_faces,ASL_signs,diff_faces,visual_field_map,"
    "learning_phase,perf_feedback,ep2d_pace,motor_t1,se_epi_AP,rest_after_DTI,trace_conditioning,",
    "diffusion": "DWI_dir80_PA,Ax DTI 30dir,ep2d_diff_mddw_20_p2,cmrr_mbep2d_diff,ABCD_dMRI,DTI64",
    "asl": "asl_2d_tra,ep2d_pasl,3D ASL,WIP pCASL SENSE,tgse_pcasl_PLD1800",
    "fieldmap": "gre_field_mapping,SpinEchoFieldMap_AP,fmap_acq-bold_dir-PA,B0 map",
    "sbref": "task-motor_bold_SBRef",
    "phase": "task-motor_bold_Pha,sub-1_task-a_part-phase_bold",
    "structural": "t1_mprage_sag,anat-T1w,Ax FSPGR BRAVO",
}


def volume(series, kind=None):
    return Volume("r", 0, np.ones((2, 2, 2)), np.eye(4), 2.0, series=series, kind=kind)


@pytest.mark.parametrize("kind", NAMES)
def test_a_description_decides_only_when_it_is_clear(kind):
    names = NAMES[kind].split(",")
    assert {name: kind_of(volume(name)) for name in names} == dict.fromkeys(names, kind)


def test_a_stated_kind_comes_first():
    assert kind_of(volume("DTI", "BOLD")) == "bold"
    assert kind_of(volume("bold", "asl")) == "asl"


def test_what_may_be_the_t1():
    assert not any(map(other_contrast, ["t1_mprage_B1corr", "sT1W_3D_TFE", "anat", "BRAVO"]))
    assert all(map(other_contrast, ["B0 NS", "T1map", "WIP B1map", "3D_FLAIR", "3D pCASL"]))
