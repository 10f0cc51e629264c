# Each parameter is one of the values listed for it, all equally likely.
kind: grid
