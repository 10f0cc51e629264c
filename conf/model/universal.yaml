# This network counts jumps. experiment=universal adds the traces and the schedule that it needs.
name: universal
frame: 4 # A frame of the first stage has this many samples, and each later stage has four times as many.
widths: [24, 40, 48, 48]
dilations: [[1], [1, 2], [1, 2], [1, 2]]
hidden: 128
