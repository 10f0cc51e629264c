# The counting network. experiment=universal adds the traces and the schedule that it needs.
name: universal
frame: 4 # samples in a frame of the first stage; each later stage has four times as many
widths: [24, 40, 48, 48]
dilations: [[1], [1, 2], [1, 2], [1, 2]]
hidden: 128
