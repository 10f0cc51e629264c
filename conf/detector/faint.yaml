# A step of 0.35σ: no jump can be seen by eye.
defaults: [markovian, _self_]
name: faint
occupied_na: 4.9
