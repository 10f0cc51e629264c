# The step between the levels is 0.35σ of the noise, so no jump can be seen by eye.
defaults: [markovian, _self_]
name: faint
occupied_na: 4.9
