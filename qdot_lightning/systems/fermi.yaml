# A gate moves the dot's level through the Fermi edge of a lead. The width of that edge gives the electron temperature.
# The width comes out positive if a higher gate fills the dot, and negative if it empties it.
format_version: 2
name: fermi
states: {empty: 0, full: 1}
jumps:
  gamma_in: {from: empty, to: full}
  gamma_out: {from: full, to: empty}
conditions: {gate: V, lever_arm: eV/V}
unknowns: {gamma: 1/s, degeneracy: 1, centre: V, width: V}
laws:
  gamma_in: degeneracy * gamma * fermi((centre - gate) / width)
  gamma_out: gamma * fermi((gate - centre) / width)
derived:
  temperature_k: lever_arm * abs(width) / 8.617e-5
