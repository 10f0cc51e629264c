name: pooled
# A frame of the first stage has this many samples, and each later stage doubles that.
frame: ${qdot_scaled:4}
widths: [16, 32, 32]
dilations: [[], [1], [1, 2, 4, 8]]
hidden: 64
by_length: true # Off the grid, a posterior may then narrow more slowly than the trace's length suggests.
