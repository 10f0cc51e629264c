# The Markovian current passes through a one-pole filter, and amplifier noise is added. The paper gives no numbers, so
# these are ours.
defaults: [markovian, _self_]
name: non_markovian
response: one_pole
time_constant_us: 0.1
amplifier_noise_na: 0.3
