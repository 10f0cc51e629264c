name: pooled
frame: 4 # samples in a frame of the first stage; each later stage doubles it
widths: [16, 32, 32]
dilations: [[], [1], [1, 2, 4, 8]]
hidden: 64
by_length: true # off the grid, a posterior may narrow more slowly than the length suggests
