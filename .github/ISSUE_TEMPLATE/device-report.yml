name: Report on a GPU
description: Tell us how torchelastic does on your device, whether it works or not.
title: "Device report: "
body:
  - type: textarea
    id: table
    attributes:
      label: The table
      description: >-
        Run `torchelastic experiment=devices`, and paste all of the `devices.md` that it saves.
        It finishes even where a back end fails, and says what failed.
    validations:
      required: true
  - type: input
    id: driver
    attributes:
      label: Driver and Triton
      description: Give the versions that `nvidia-smi` and `pip show triton` print.
  - type: textarea
    id: notes
    attributes:
      label: Anything else
      description: Paste any warning, and the call that gave it.
