"""Printing errors and warnings with the flags that carry out their advice."""

import sys

from ..._utils.messages import Remedy, remedies_of

# How to carry out each remedy on the command line. Flags are printed in this order.
FLAGS = {
    Remedy.AVERAGE_REFERENCE: "--average-reference",
    Remedy.POSITIONS_BY_NAME: "--montage standard_1005, or the cap's name",
    Remedy.NAME_THE_CAP: "--montage NAME",
    Remedy.GIVE_POSITIONS: "--montage FILE",
    Remedy.SET_CHANNEL_TYPE: "--type CHANNEL=TYPE",
    Remedy.MARK_BAD_CHANNEL: "--bad CHANNEL",
    Remedy.PICK_EEG: "--pick eeg",
    Remedy.SET_COMPENSATION: "--compensation GRADE",
    Remedy.SCALE_DATA: "--scale FACTOR",
    Remedy.GIVE_READER_OPTION: "--read-option NAME=VALUE",
    Remedy.LOOK_AT_ELECTRODES: "--report FILE",
    Remedy.SET_EPOCH: "--epoch START STOP",
    Remedy.SET_CONDITION: "--condition NAME",
    Remedy.SET_EVENTS_COLUMN: "--events-column NAME",
    Remedy.SET_FILTER: "--filter LOW HIGH",
    Remedy.SET_REJECT: "--reject LIMIT",
    Remedy.SET_STIM_CHANNEL: "--stim-channel NAME",
    Remedy.GIVE_MARKER_COILS: "--mrk FILE --elp FILE --hsp FILE",
    Remedy.NAME_SPIKES: "--spikes NAME",
    Remedy.IGNORE_DENSITY: "--set density=None",
    Remedy.SET_NOISE_SPAN: "--set 'noise_span=(START,STOP)'",
    Remedy.SET_N_REGIONS: "--n-regions N",
    Remedy.SET_SPAN: "--set tmin=START --set tmax=STOP",
}


def print_with_flags(kind: str, message: object) -> None:
    """Print an exception or a warning as one line on stderr, with its remedies' flags.

    The line begins with ``kind``, which is "error" or "warning".
    """
    text = " ".join(str(message).splitlines())
    remedies = remedies_of(message)
    if flags := [flag for remedy, flag in FLAGS.items() if remedy in remedies]:
        text += f" On the command line: {'; '.join(flags)}."
    print(f"{kind}: {text}", file=sys.stderr)
