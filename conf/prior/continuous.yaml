# Each parameter is log-uniform between the least and the greatest value listed for it.
kind: continuous
bins: 96
