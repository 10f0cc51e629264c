# The Markovian current through one pole, plus amplifier noise. The paper gives no numbers; these are ours.
defaults: [markovian, _self_]
name: non_markovian
response: one_pole
time_constant_us: 0.1
amplifier_noise_na: 0.3
